import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { blobName, digestOf, noise } from '../fixtures/blobs.js';
import { createDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { eventually, requireLibfuse, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';
import { requireFuse, requireTools, toolPath } from '../fixtures/tools.js';

describe('the libfuse driver, for an ordinary user', () => {
  const world = useMountedDaemon({ driver: 'libfuse', ordinaryUser: true });
  let out;
  const sh = (script) => world.daemon.shell(`cd '${out.path}'\n${script}`);
  const start = (script) => world.daemon.spawn('bash', ['-c', `cd '${out.path}'; ${script}`]);
  const printed = (child, text) => child.until(text, ({ stdout }) => stdout.includes(text));

  beforeEach(async () => {
    out = new OutputClient(world.client, world.daemon.mountPath);
    await out.start();
  });

  it('keeps sizes and offsets over 4 GiB', async () => {
    const script = `printf start >f; printf far | dd of=f bs=1 seek=5G conv=notrunc status=none
      stat -c %s f; tail -c 3 f; head -c 5 f; truncate -s 4294967299 f; stat -c ' %s' f; rm f`;
    assert.equal(await sh(script), '5368709123\nfarstart 4294967299\n');
  });

  it('keeps atime and mtime apart, to the millisecond, and refuses a time before 1970', async function () {
    requireTools(this, 'python3');
    await sh(':>f');
    const script = `import os; os.utime('${out.path}/f', ns=(1000123456789, 5000000000987654321))`;
    await world.daemon.run(toolPath('python3'), ['-c', script]);
    assert.equal(await sh('stat -c "%.9X %.9Y" f'), '1000.123000000 5000000000.987000000\n');
    assert.match(await sh('! touch -d @-5 f 2>&1'), /Invalid argument/);
  });

  it('refuses names and targets that are not UTF-8, and keeps those that are', async () => {
    assert.match(await sh(`! touch $'\\xff' 2>&1`), /multibyte/);
    assert.match(await sh(`! ln -s $'\\xff' link 2>&1`), /multibyte/);
    assert.match(await sh(`:>f; ! mv f $'\\xfe' 2>&1`), /multibyte/);
    assert.equal(await sh('mv f 日本; ln -s 日本 é; ls; readlink é'), 'é\n日本\n日本\n');
  });

  it('follows an open file through renames, and leaves no name for an unlinked one', async () => {
    const script = `mkdir d; echo old >d/f; exec 3<d/f; mv d e; echo new >g; mv g e/f
      ls -A e; stat -L -c %h /dev/fd/3; cat - e/f <&3`;
    assert.equal(await sh(script), 'f\n0\nold\nnew\n');
  });

  it('refuses a path while the file staged over is open, whose reader keeps the old bytes', async () => {
    await out.stage({ f: await world.upstream.put('the old bytes\n') });
    const reader = start(
      'exec 3<f; echo opened; until [ -e go ]; do sleep .05; done; read -u 3; echo $REPLY',
    );
    await printed(reader, 'opened');
    await out.stage({ f: await world.upstream.put('new') });
    assert.match(await sh('! cat f 2>&1; :>go'), /busy/);
    await reader.wait();
    assert.equal(reader.stdout, 'opened\nthe old bytes\n');
    assert.equal(await sh('cat f'), 'new');
  });

  it('refuses to open a hard link while another is open for writing', async () => {
    assert.match(await sh('echo 1 >a; ln a b; exec 3>>a; ! cat b 2>&1'), /busy/);
    assert.equal(await sh('echo 2 >>b; exec 3<a; cat b'), '1\n2\n');
  });

  it('gives no digest for a file that is mapped for writing, until it is unmapped', async function () {
    requireTools(this, 'python3');
    const script = `import mmap,time\nf=open('${out.path}/mapped','w+b'); f.truncate(8192)
m=mmap.mmap(f.fileno(),8192); f.close(); m[:]=b'm'*8192; print('written',flush=True); time.sleep(60)`;
    const writer = world.daemon.spawn(toolPath('python3'), ['-c', script]);
    try {
      await printed(writer, 'written');
      await out.finalize({ mapped: digestOf(Buffer.alloc(8192)) });
      assert.deepEqual(await out.stat('mapped'), ['file']);
    } finally {
      await writer.stop('SIGKILL');
    }
    const digest = digestOf('m'.repeat(8192));
    await out.finalize({ mapped: digest });
    assert.deepEqual(await out.stat('mapped'), [digest]);
  });

  it('serves the digest attributes, and ERANGE for a buffer that is too small', async function () {
    requireTools(this, 'python3');
    const digest = digestOf('never downloaded');
    await out.stage({ f: digest });
    const script = `import ctypes,errno,os\npath=b'${out.path}/f'; name=b'user.checksum.sha256'
get=ctypes.CDLL(None,use_errno=True).getxattr
print(os.getxattr(path,name).hex(), get(path,name,None,0))
print(get(path,name,ctypes.create_string_buffer(8),8), errno.errorcode[ctypes.get_errno()])
print(get(path,b'user.other',None,0), errno.errorcode[ctypes.get_errno()])`;
    const { stdout } = await world.daemon.run(toolPath('python3'), ['-c', script]);
    assert.equal(stdout, `${digest.hash} 32\n-1 ERANGE\n-1 ENODATA\n`);
  });

  it('serves other files while many reads wait for a download', async () => {
    const digest = await world.upstream.put(noise(randomUUID(), 5_000_000));
    let release;
    world.cluster.inject('read', { until: new Promise((resolve) => (release = resolve)) });
    await out.stage(Object.fromEntries(Array.from({ length: 8 }, (_, n) => [`slow${n}`, digest])));
    const readers = sh('for f in slow*; do sha256sum <$f & done | uniq -c');
    await eventually('the download began', () => world.cluster.log.some(({ method }) => method === 'read'));
    assert.equal(await sh('echo quick >f; cat f'), 'quick\n');
    release();
    assert.equal((await readers).trim(), `8 ${digest.hash}  -`);
  });

  it('lets no child inherit its connection', async () => {
    const script = `for fd in /proc/${world.daemon.pid}/fd/*; do
      if [ "$(readlink $fd)" = /dev/fuse ]; then grep flags \${fd/\\/fd\\//\\/fdinfo\\/} | cut -f2; fi; done`;
    const closeOnExec = 0o2000000;
    assert.equal(parseInt(await sh(script), 8) & closeOnExec, closeOnExec);
  });

  it('stops cleanly while the mount is in use, and fails the read that waits', async () => {
    const digest = await world.upstream.put(noise(randomUUID(), 5_000_000));
    world.cluster.inject('read', { until: new Promise(() => {}) });
    const busy = start('exec 3>held; rm held; while ls -l >/dev/null; do :; done');
    const reader = start(`cat '${world.daemon.mountPath}/cas/blobs/file/${blobName(digest)}'`);
    await eventually('the download began', () => world.cluster.log.some(({ method }) => method === 'read'));
    assert.equal((await world.daemon.stop()).code, 0, world.daemon.child.stderr);
    await Promise.all([busy.wait(), reader.wait()]);
    assert.match(reader.stderr, /cat: /);
    assert.equal(await world.daemon.isMounted(), false);
    await world.restart();
  });

  it('tells the next build that someone has unmounted it', async () => {
    await world.daemon.run('fusermount3', ['-uz', world.daemon.mountPath]);
    await sleep(100);
    await assert.rejects(out.start(), { message: /was unmounted/ });
    await world.restart();
  });
});

describe('the libfuse driver, where it cannot mount', () => {
  let daemon;
  before(function () {
    requireFuse(this);
  });
  afterEach(() => daemon?.close());

  async function assertServesSocketAlone(problem) {
    assert.match(daemon.child.stdout, problem);
    assert.equal(await daemon.isMounted(), false);
    const client = connect(daemon.socketPath);
    try {
      const digest = await client.put('served', { instance: 'local' });
      assert.equal(String(await client.read(digest, { instance: 'local' })), 'served');
    } finally {
      client.close();
    }
  }

  it('names the command that installs fuse-native', async () => {
    daemon = await createDaemon({ config: { mount: { driver: 'libfuse' } } });
    const preload = join(daemon.home, 'hide-package.cjs');
    writeFileSync(
      preload,
      `const Module = require('node:module');
      const resolve = Module._resolveFilename;
      Module._resolveFilename = (name, ...rest) => resolve(name.replace(/^fuse-native/, 'absent'), ...rest);`,
    );
    const env = { PATH: process.env.PATH, HOME: daemon.home, NODE_OPTIONS: `--require ${preload}` };
    await daemon.start(undefined, { env });
    await assertServesSocketAlone(/run "npm install --no-save fuse-native@2\.2\.6"/);
  });

  it('refuses to let other users in', async function () {
    requireLibfuse(this);
    daemon = await createDaemon({ config: { mount: { driver: 'libfuse', allowOther: true } } });
    await daemon.start();
    await assertServesSocketAlone(/cannot tell users apart/);
  });
});
