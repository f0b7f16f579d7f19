import assert from 'node:assert/strict';
import { chmodSync, existsSync, mkdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { runCheck } from '#clientd/cli/doctor/check.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { findOnPath } from '../../../scripts/test-tools.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { createDaemon } from '../../fixtures/daemon.js';
import { connect } from '../../fixtures/grpc-client.js';
import { requireOrdinaryUser } from '../../fixtures/ordinary-user.js';
import { OutputClient } from '../../fixtures/output-client.js';
import { SMALL_CACHE, requireNamespaces, runDoctor, runDoctorApart } from './run-doctor.js';

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  writeFileSync(path, text);
}

describe('clientd doctor, on the machine', function () {
  const cleanup = new Cleanup();
  const create = async (config = {}, options = {}) =>
    cleanup.add(await createDaemon({ config: { cache: SMALL_CACHE, ...config }, ...options }));
  before(function () {
    requireOrdinaryUser(this);
  });
  afterEach(() => cleanup.run());

  it('finds nothing in a healthy set-up, then clears what kill -9 leaves', async () => {
    const daemon = await create({}, { ordinaryUser: true });
    await daemon.start();
    const child = daemon.spawnClientd(['doctor']);
    assert.equal((await child.wait()).code, 0, child.stdout);
    assert.match(child.stdout, /^ok +mount: .* answers$[^]*^Nothing is at fault\.$/m);

    await daemon.kill();
    assert.deepEqual((await runDoctor(daemon)).ids, ['socket-stale', 'mount-dead']);
    assert.ok(await daemon.isMounted());
    const { fixes, ids } = await runDoctor(daemon, ['--fix']);
    assert.deepEqual([fixes.length, ids], [2, ['socket-absent']]);
    assert.ok(!(await daemon.isMounted()));
  });

  it('names a stopped daemon and its hung mount, and --fix leaves both alone', async () => {
    const daemon = await create();
    await daemon.start();
    daemon.child.kill('SIGSTOP');
    const { ids, fixes } = await runDoctor(daemon, ['--fix']).finally(() => daemon.child.kill('SIGCONT'));
    assert.deepEqual([ids, fixes], [['socket-not-answering', 'mount-hung'], []]);
  });

  it("corrects the socket's modes, and names a mount that is another daemon's or gone", async () => {
    const daemon = await create();
    await daemon.start();
    chmodSync(daemon.socketPath, 0o666);
    chmodSync(daemon.cacheDirectory, 0o755);
    const { fixes, ids } = await runDoctor(daemon, ['--fix']);
    assert.deepEqual([fixes.map(({ id }) => id), ids], [['socket-folder-mode', 'socket-mode'], []]);
    assert.equal(statSync(daemon.socketPath).mode & 0o777, 0o600);

    const other = await create({ mount: { path: daemon.mountPath } });
    assert.deepEqual((await runDoctor(other, ['--fix'])).others, ['mount-taken']);
    other.configure({ mount: false });
    await daemon.run('fusermount3', ['-uz', daemon.mountPath]);
    assert.match((await runDoctor(daemon)).ids.join(), /^mount-(missing|failed)$/);
  });

  it('names files that are in the way, and keeps them', async () => {
    const daemon = await create();
    const files = [join(daemon.mountPath, 'notes'), daemon.socketPath];
    for (const file of files) write(file, 'mine');
    assert.deepEqual((await runDoctor(daemon, ['--fix'])).ids, [
      'socket-not-a-socket',
      'mount-point-not-empty',
    ]);
    assert.ok(files.every(existsSync));
    daemon.configure({ cache: SMALL_CACHE, mount: { path: files[0] } });
    assert.ok((await runDoctor(daemon)).ids.includes('mount-point-unusable'));
  });

  it('names each wrong key of the config', async () => {
    const { findings } = await runDoctor(await create({ cache: { maxsize: '1G' } }));
    assert.equal(findings[0].id, 'config-invalid');
    assert.match(findings[0].message, /maxsize/);
  });

  it('names a fusermount3 that is absent or not setuid', async () => {
    const daemon = await create({}, { ordinaryUser: true });
    const bin = join(daemon.home, 'bin');
    mkdirSync(bin);
    symlinkSync(findOnPath('stat'), join(bin, 'stat'));
    const options = { env: { HOME: daemon.home, PATH: bin } };
    assert.deepEqual((await runDoctor(daemon, [], options)).others, ['fusermount-missing']);
    writeFileSync(join(bin, 'fusermount3'), '', { mode: 0o755 });
    assert.deepEqual((await runDoctor(daemon, [], options)).others, ['fusermount-not-setuid']);
  });

  it('names a cache.maxSize that the disk cannot hold', async () => {
    assert.deepEqual((await runDoctor(await create({ cache: { maxSize: '4000TiB' } }))).others, [
      'disk-below-max-size',
    ]);
  });

  it('names pins that fill the cache', async () => {
    const daemon = await create({ cache: { maxSize: '32MiB' } });
    await daemon.start();
    const build = new OutputClient(cleanup.add(connect(daemon.url)), daemon.mountPath);
    await build.start();
    await daemon.shell(`for n in {1..40}; do head -c 1M /dev/urandom >${build.path}/$n; done`);
    for (let n = 1; n <= 40; n++) {
      const { stdout } = await daemon.run('sha256sum', [`${build.path}/${n}`]);
      await build.finalize({ [n]: Digest.parse(DigestFunction.SHA256, stdout.slice(0, 64), 1024 * 1024) });
    }
    await build.finish();
    assert.deepEqual((await runDoctor(daemon)).ids, ['cache-pinned']);
  });

  it('gives up on a check that never ends, and reports one that throws', async () => {
    const hung = await runCheck('hung', () => new Promise(() => {}), 1);
    const broken = await runCheck('broken', () => Promise.reject(new Error('EIO')));
    assert.deepEqual([hung.findings[0].id, broken.findings[0].id], ['check-timed-out', 'check-failed']);
  });

  describe('in private namespaces', () => {
    before(function () {
      requireNamespaces(this);
    });

    it('names a /dev/fuse that is absent', async () => {
      const script = 'mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3';
      assert.deepEqual((await runDoctorApart(await create(), script)).others, ['fuse-device-missing']);
    });

    it('names a closed /dev/fuse, allow_other, and the failure of a daemon to mount', async () => {
      const daemon = await create({ mount: { allowOther: true } }, { ordinaryUser: { mayUseFuse: false } });
      await daemon.start();
      const allows =
        (await daemon.run('grep', ['^user_allow_other', '/etc/fuse.conf'], { check: false })).code === 0;
      const expected = ['fuse-device-denied', ...(allows ? [] : ['fuse-allow-other']), 'mount-failed'];
      assert.deepEqual((await runDoctor(daemon)).ids, expected);
    });

    it('names a full disk', async () => {
      const script = 'mkdir ~/.cache; mount -t tmpfs -o size=1m none ~/.cache';
      assert.deepEqual((await runDoctorApart(await create(), script)).others, ['disk-full']);
    });

    it("holds the mount's path against AppArmor's profile and its local rules", async () => {
      const daemon = await create();
      const policy = join(daemon.home, 'etc/apparmor.d');
      write(join(policy, 'tunables/global'), '@{HOMEDIRS}=/home/\n@{HOME}=@{HOMEDIRS}/*/ /root/\n');
      write(
        join(policy, 'fusermount3'),
        `include <tunables/global>
        profile fusermount3 /usr/bin/fusermount3 {
          mount fstype=fuse.* options=(nosuid,nodev) -> @{HOME}/**/,
          include if exists <local/fusermount3>
        }`,
      );
      const script = `mount -t overlay -o lowerdir=$HOME/etc:/etc none /etc
        mount -t tmpfs none /sys/module
        mkdir -p /sys/module/apparmor/parameters
        echo Y >/sys/module/apparmor/parameters/enabled`;
      const { others, findings } = await runDoctorApart(daemon, script);
      assert.deepEqual(others, ['apparmor-denies-mount']);
      write(join(policy, 'local/fusermount3'), /'(mount .*?)'/.exec(findings.at(-1).remedy)[1]);
      assert.deepEqual((await runDoctorApart(daemon, script)).others, []);
    });
  });
});
