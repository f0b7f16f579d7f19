import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readlinkSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon, startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { requireOrdinaryUser } from '../fixtures/ordinary-user.js';
import { requireFuse, skip } from '../fixtures/tools.js';

describe('clientd serve', function () {
  const cleanup = new Cleanup();
  afterEach(() => cleanup.run());

  const start = async (options) => cleanup.add(await startDaemon(options));
  const clientOf = (daemon) => cleanup.add(connect(daemon.socketPath));

  async function assertServesBlobs(daemon) {
    const client = clientOf(daemon);
    const digest = await client.put('some bytes');
    assert.equal(String(await client.read(digest)), 'some bytes');
    return digest;
  }

  describe('without a mount', () => {
    const config = { mount: false };

    it('keeps the socket to its user, even in a folder that was open', async () => {
      const daemon = cleanup.add(await createDaemon({ config }));
      mkdirSync(daemon.cacheDirectory, { recursive: true, mode: 0o755 });
      await daemon.start();
      assert.equal(statSync(daemon.cacheDirectory).mode & 0o777, 0o700);
      assert.equal(statSync(daemon.socketPath).mode & 0o777, 0o600);
      assert.equal(existsSync(daemon.mountPath), false);
      await assertServesBlobs(daemon);
    });

    it("refuses a second daemon, naming the first one's pid", async () => {
      const daemon = await start({ config });
      const second = daemon.spawnClientd(['serve', '--config', daemon.configFile]);
      assert.equal((await second.wait()).code, 1);
      assert.match(second.stderr, new RegExp(`another daemon \\(pid ${daemon.pid}\\)`));
      await assertServesBlobs(daemon);
    });

    it('logs JSON at the configured level', async () => {
      const daemon = await start({ config });
      assert.equal((await daemon.waitForLog(/^serving$/)).pid, daemon.pid);
      await daemon.restart({ ...config, log: { level: 'error' } });
      await daemon.stop();
      assert.equal(daemon.child.stderr, '');
    });

    it('names a cache folder that it cannot make', async () => {
      const daemon = cleanup.add(await createDaemon({ config }));
      writeFileSync(join(daemon.home, '.cache'), '');
      await assert.rejects(daemon.start(), /ended with 1\nclientd: preparing the cache folder .*ENOTDIR/);
    });
  });

  describe('with a mount', () => {
    before(function () {
      requireFuse(this);
    });

    it('needs no config, and prints the socket, the mount and the flags', async () => {
      const daemon = cleanup.add(await createDaemon());
      await daemon.start([]);
      const { stdout } = daemon.child;
      assert.ok(stdout.includes(`build --remote_executor=unix:${daemon.home}/.cache/clientd/grpc\n`), stdout);
      assert.ok(stdout.includes(`_output_path_prefix=${daemon.home}/clientd/outputs\n`), stdout);
      assert.equal(await daemon.shell('ls "$MOUNT"'), 'cas\noutputs\nscratch\n');
    });

    it('leaves the folder that it was started in', async () => {
      const daemon = cleanup.add(await createDaemon());
      mkdirSync(daemon.mountPath);
      await daemon.start([], { cwd: daemon.mountPath });
      assert.equal(readlinkSync(`/proc/${daemon.pid}/cwd`), '/');
    });

    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) {
      it(`stops cleanly on ${signal}, with a client connected and a shell inside the mount`, async () => {
        const daemon = await start();
        await assertServesBlobs(daemon);
        const script = 'cd "$0/scratch" && echo inside && exec sleep 60';
        const shell = cleanup.add(daemon.spawn('sh', ['-c', script, daemon.mountPath]));
        await shell.until('the shell', ({ stdout }) => stdout.includes('inside'));
        // Twice, as npm delivers a Ctrl-C.
        daemon.child.kill(signal);
        assert.deepEqual(await daemon.stop(signal), { code: 0, signal: null });
        assert.equal(await daemon.isMounted(), false);
        assert.equal(existsSync(daemon.socketPath), false);
      });
    }

    it('unmounts when it cannot go on to listen', async () => {
      const daemon = cleanup.add(await createDaemon());
      mkdirSync(join(daemon.socketPath, 'in the way'), { recursive: true });
      await assert.rejects(daemon.start(), /ended with 1\n/);
      assert.ok(daemon.child.stderr.includes(daemon.socketPath), daemon.child.stderr);
      assert.equal(await daemon.isMounted(), false);
    });

    for (const ordinaryUser of [false, true]) {
      it(`starts again after kill -9, with what it had${ordinaryUser ? ', as an ordinary user' : ''}`, async function () {
        if (ordinaryUser) requireOrdinaryUser(this);
        const daemon = await start({ ordinaryUser });
        const digest = await assertServesBlobs(daemon);
        await daemon.shell('echo kept >"$MOUNT/scratch/note"');
        await daemon.kill();
        await daemon.start();
        assert.equal(String(await clientOf(daemon).read(digest)), 'some bytes');
        assert.equal(await daemon.shell('cat "$MOUNT/scratch/note"'), 'kept\n');
        await daemon.stop();
        assert.equal(await daemon.isMounted(), false);
      });
    }
  });

  describe('where FUSE is not available', () => {
    async function assertServesSocketAlone(daemon, remedy) {
      assert.match(daemon.child.stdout, remedy);
      assert.doesNotMatch(daemon.child.stdout, /output_service/);
      await assertServesBlobs(daemon);
      assert.equal((await daemon.stop()).code, 0);
    }

    it('says what to install, and serves the socket alone', async function () {
      requireOrdinaryUser(this);
      const daemon = await start({ ordinaryUser: true, env: { PATH: '/nonexistent' } });
      await assertServesSocketAlone(daemon, /Mount +none: .*fuse3/s);
    });

    it('names a device that it may not open, and serves the socket alone', async function () {
      if (process.getuid() !== 0) skip(this, 'only root can give a test a /dev/fuse of its own');
      requireOrdinaryUser(this);
      const daemon = await start({ ordinaryUser: { mayUseFuse: false } });
      await assertServesSocketAlone(daemon, /Mount +none: .*\/dev\/fuse/s);
    });
  });
});
