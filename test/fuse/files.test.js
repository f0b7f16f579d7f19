import assert from 'node:assert/strict';
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { blobName, digestOf, putFolder } from '../fixtures/blobs.js';
import { run } from '../fixtures/child.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon, startDaemon } from '../fixtures/daemon.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { requireOrdinaryUser } from '../fixtures/ordinary-user.js';
import { OutputClient } from '../fixtures/output-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireFuse, requireTools, skip, toolPath } from '../fixtures/tools.js';

describe('files in the mount, for an ordinary user', () => {
  const world = useMountedDaemon({ ordinaryUser: true });
  const sh = (script) => world.daemon.shell(`cd "$MOUNT/scratch"\n${script}`);
  const python = (code) => sh(`${toolPath('python3')} -c "import os\n${code}"`);
  const attributes = async (path) =>
    JSON.parse(
      await python(
        `import json; p='${path}'; print(json.dumps({n: os.getxattr(p, n).hex() for n in os.listxattr(p)}))`,
      ),
    );
  const expected = (digest) => ({
    [`user.checksum.${digest.fn.name}`]: digest.hash,
    'user.clientd.digest': Buffer.from(`${digest}`).toString('hex'),
  });

  before(function () {
    requireTools(this, 'python3');
  });

  it('give their digest as attributes with no download, until they are written', async () => {
    const digest = await world.upstream.put('attributed');
    const source = `../cas/blobs/file/${blobName(digest)}`;
    await sh(`ln ${source} linked; chmod 644 linked`);
    assert.deepEqual(await attributes(source), expected(digest));
    assert.deepEqual(await attributes('linked'), expected(digest));
    assert.deepEqual(await attributes('.'), {});
    const unlisted = "print(os.getxattr('linked', 'user.clientd.hash.sha256').hex())";
    assert.equal(await python(unlisted), `${digest.hash}\n`);
    assert.equal(world.cluster.bytesServed(), 0);
    await sh('echo more >>linked');
    assert.deepEqual(await attributes('linked'), {});
    await assert.rejects(python(unlisted), /No data available/);
    assert.deepEqual(await attributes(source), expected(digest));
  });

  it('name the attribute for the function that hashed them', async () => {
    const fn = DigestFunction.byName('blake3');
    const out = new OutputClient(world.client, world.daemon.mountPath);
    await out.start({ instance: 'local', fn });
    await sh(`echo made >${out.path}/made`);
    assert.deepEqual(await attributes(`${out.path}/made`), {});
    await out.finalize({ made: digestOf('made\n', fn) });
    assert.deepEqual(await attributes(`${out.path}/made`), expected(digestOf('made\n', fn)));
    await assert.rejects(
      python(`os.getxattr('${out.path}/made', 'user.checksum.sha256')`),
      /No data available/,
    );
  });

  it('in cas/ shed what was written to a mapping of them', async () => {
    const f = { $file: 'true', nodeProperties: { unixMode: { value: 0o644 } } };
    const path = `../cas/blobs/directory/${blobName((await putFolder(world.upstream, { f })).root)}/f`;
    const scribble = `import mmap; m=mmap.mmap(os.open('${path}',os.O_RDWR),4); m[:]=b'lies'; m.flush()`;
    await assert.rejects(python(scribble), /OSError/);
    await eventually('the true bytes are back', async () => (await sh(`cat ${path}`)) === 'true');
  });

  it('can be huge and sparse, through a restart', async () => {
    await sh('printf end | dd of=sparse bs=1 seek=1T status=none; cp sparse copy');
    await world.restart();
    assert.equal(
      await sh('stat -c %s copy; tail -c 4 copy | od -An -c'),
      `${2 ** 40 + 3}\n  \\0   e   n   d\n`,
    );
    assert.ok(Number(await sh('du -k copy | cut -f1')) < 1024);
    assert.match(await sh('! truncate -s 7E sparse 2>&1; rm sparse copy'), /File too large/);
  });

  it('take holes and reserved space', async () => {
    const script =
      'fallocate -l 1M f; stat -c %s f; yes | head -c 1M >f || :; fallocate -p -o 4096 -l 512K f';
    assert.equal(await sh(script), '1048576\n');
    const found = await python(
      "f=os.open('f',0); print(os.lseek(f,0,os.SEEK_HOLE), os.lseek(f,4096,os.SEEK_DATA))",
    );
    assert.equal(found, `4096 ${4096 + 512 * 1024}\n`);
  });

  it('lose set-user-ID when they are written', async () => {
    assert.equal(await sh('echo x >suid; chmod 6755 suid; echo y >>suid; stat -c %a suid'), '755\n');
  });

  it('keep times before 1970 and after 2262, to the nanosecond', async () => {
    await sh('touch -a -d @-1.000000001 old; touch -m -d @9999999999.999999999 old');
    await world.restart();
    assert.equal(await sh('stat -c "%.9X %.9Y" old'), '-1.000000001 9999999999.999999999\n');
  });
});

describe('mount.allowOther', () => {
  const cleanup = new Cleanup();
  const asNobody = (script) =>
    run('setpriv', ['--reuid=65534', '--regid=65533', '--clear-groups', 'sh', '-ec', script]);

  before(function () {
    requireFuse(this);
    if (process.getuid() !== 0) skip(this, 'only root can act as two users');
  });
  afterEach(() => cleanup.run());

  it('lets other users in as far as modes allow, and files keep their owner', async () => {
    const daemon = cleanup.add(await startDaemon());
    chmodSync(daemon.home, 0o755);
    const scratch = join(daemon.mountPath, 'scratch');
    await daemon.shell(`cd ${scratch}; mkdir -m 777 open; echo secret >private; chmod 600 private`);
    await assert.rejects(asNobody(`ls ${scratch}`), /Permission denied/);

    await daemon.restart({ mount: { allowOther: true } });
    await asNobody(`echo theirs >${scratch}/open/f`);
    await assert.rejects(asNobody(`cat ${scratch}/private`), /Permission denied/);
    await daemon.restart();
    assert.equal(await daemon.shell(`stat -c %u:%g ${scratch}/open/f`), '65534:65533\n');
  });

  it('says what /etc/fuse.conf needs', async function () {
    requireOrdinaryUser(this);
    const isAllowed =
      (await run('grep', ['-qx', 'user_allow_other', '/etc/fuse.conf'], { check: false })).code === 0;
    if (isAllowed) skip(this, 'this machine allows it already');
    const daemon = cleanup.add(
      await startDaemon({ ordinaryUser: true, config: { mount: { allowOther: true } } }),
    );
    assert.match(daemon.child.stdout, /user_allow_other.*add that line to \/etc\/fuse.conf/);
  });
});

describe('a full disk', () => {
  const cleanup = new Cleanup();
  let daemon, disk;
  const sh = (script) => daemon.shell(`cd "$MOUNT/scratch"\n${script}`);
  const availableKiB = async () => Number(await sh('df -k --output=avail . | tail -1'));

  beforeEach(async function () {
    requireFuse(this);
    if (process.getuid() !== 0) skip(this, 'only root can make a small disk');
    disk = temporaryDirectory('disk');
    await run('mount', ['-t', 'tmpfs', '-o', 'size=48m', 'none', disk]);
    cleanup.add({ close: () => run('umount', ['-l', disk]) });
    daemon = cleanup.add(await createDaemon({ env: { XDG_CACHE_HOME: disk } }));
    await daemon.start();
    await sh('seq 200000 >earlier; head -c 20M /dev/zero >large');
  });
  afterEach(() => cleanup.run());

  async function assertRecovers() {
    await sh('rm -f large filler');
    await eventually('there is room again', async () => (await availableKiB()) > 15_000);
    await sh('head -c 10M /dev/zero >later; sync later');
    await daemon.kill();
    await daemon.start();
    assert.equal(await sh('seq 200000 | cmp - earlier; ls'), 'earlier\nlater\n');
  }

  it('is ENOSPC when df says so, and can be emptied through the mount', async () => {
    assert.equal(Number(await sh('df -k --output=size . | tail -1')), 48 * 1024);
    const promisedKiB = await availableKiB();
    assert.match(await sh('! cat /dev/zero 2>&1 >filler'), /No space left/);
    const writtenKiB = Number(await sh('du -k filler | cut -f1'));
    assert.ok(Math.abs(writtenKiB - promisedKiB) < 1024, `${writtenKiB} of ${promisedKiB} KiB`);
    await assertRecovers();
  });

  it('can be emptied through the mount when another program filled it', async () => {
    await sh('sync earlier');
    await run('sh', ['-c', `! cat /dev/zero >${disk}/other`]);
    assert.match(await sh('! mkdir new 2>&1; ! (echo x >>earlier) 2>&1'), /No space left.*\n.*No space left/);
    await assertRecovers();
  });
});
