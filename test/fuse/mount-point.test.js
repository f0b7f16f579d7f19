import assert from 'node:assert/strict';
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { blobName, digestOf } from '../fixtures/blobs.js';
import { createDaemon } from '../fixtures/daemon.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireFuse, skip } from '../fixtures/tools.js';

const never = new Promise(() => {});

describe('the mount point', () => {
  let daemons;
  const create = async (options) => daemons[daemons.push(await createDaemon(options)) - 1];

  before(function () {
    requireFuse(this);
  });
  beforeEach(() => (daemons = []));
  afterEach(async () => {
    for (const daemon of daemons.reverse()) await daemon.close();
  });

  it('is not mounted over files, such as a clone of this project', async () => {
    const daemon = await create();
    mkdirSync(daemon.mountPath);
    writeFileSync(join(daemon.mountPath, 'package.json'), '{}');
    await daemon.start();
    assert.match(daemon.child.stdout, /is not empty \(it holds "package.json"\)/);
    assert.equal(await daemon.isMounted(), false);
  });

  it("is not taken from another cache folder's daemon", async () => {
    const first = await create();
    await first.start();
    await first.shell('echo mine >"$MOUNT/scratch/f"');
    const second = await create({ config: { mount: { path: first.mountPath } } });
    await second.start();
    assert.match(second.child.stdout, /something is mounted on .* already/);
    await second.stop();
    assert.equal(
      await first.shell('echo still >>"$MOUNT/scratch/f"; cat "$MOUNT/scratch/f"'),
      'mine\nstill\n',
    );
  });

  it('may be a symlink to a folder with a space, after kill -9 too', async () => {
    const daemon = await create();
    const real = join(daemon.home, 'real place');
    mkdirSync(real);
    symlinkSync(real, daemon.mountPath);
    await daemon.start();
    await daemon.shell('echo kept >"$MOUNT/scratch/f"');
    await daemon.kill();
    await daemon.start();
    assert.equal(await daemon.shell('cat "$MOUNT/scratch/f"'), 'kept\n');
    await daemon.stop();
    assert.equal(existsSync(join(real, 'scratch')), false);
  });

  it('is mounted by root without fusermount3', async function () {
    if (process.getuid() !== 0) skip(this, 'only root can mount by itself');
    const daemon = await create({ env: { PATH: temporaryDirectory('empty') } });
    await daemon.start();
    assert.equal(await daemon.shell('ls "$MOUNT"'), 'cas\noutputs\nscratch\n');
    await daemon.stop();
    assert.equal(await daemon.isMounted(), false);
  });
});

for (const ordinaryUser of [false, true]) {
  describe(`requests that wait for a download${ordinaryUser ? ', for an ordinary user' : ''}`, () => {
    const world = useMountedDaemon({ ordinaryUser });
    const spawnShell = (script) => world.daemon.spawn('bash', ['-c', script]);
    const stall = () =>
      ['read', 'batchReadBlobs'].forEach((method) => world.cluster.inject(method, { until: never }));
    const asked = (digest) => eventually('the download starts', () => world.cluster.downloads(digest) > 0);

    it('hold up no other file, and end when their program is killed', async () => {
      const digest = digestOf('a folder that never comes');
      stall();
      const lister = spawnShell(
        `exec ls '${world.daemon.mountPath}/cas/blobs/directory/${blobName(digest)}'`,
      );
      await asked(digest);
      assert.equal(
        await world.daemon.shell('echo free >"$MOUNT/scratch/f"; cat "$MOUNT/scratch/f"'),
        'free\n',
      );
      assert.equal((await lister.stop('SIGINT', 10_000)).signal, 'SIGINT');
    });

    /** The write waits with the file's lock, the removal with the folder's, and the notification behind both. */
    async function blockANotification(seed) {
      const out = new OutputClient(world.client, world.daemon.mountPath);
      await out.start();
      const digest = digestOf(seed);
      await out.stage({ f: digest });
      stall();
      const writer = spawnShell(`cd '${out.path}'; chmod u+w f; echo more >>f`);
      await asked(digest);
      const remover = spawnShell(`rm -f '${out.path}/f'`);
      await sleep(500);
      const staging = out.stage({ g: digest }).catch(() => {});
      await sleep(500);
      return { out, ended: Promise.all([writer.wait(), remover.wait(), staging]) };
    }

    it('are failed by a stop, even with a notification behind them', async () => {
      const { ended } = await blockANotification('stop');
      assert.deepEqual(await world.daemon.stop(), { code: 0, signal: null });
      assert.equal((await ended)[0].code, 1);
      await world.restart();
    });

    it('are aborted by a new daemon when what is left of the old one keeps the connection', async () => {
      const old = world.daemon.child;
      // A frozen daemon whose lock is gone stands in for a notifier that is stuck.
      old.kill('SIGSTOP');
      try {
        const stuck = spawnShell(
          `rm '${world.daemon.cacheDirectory}/lock'; echo asking; ls '${world.daemon.mountPath}/scratch/unknown'`,
        );
        await stuck.until('its request', ({ stdout }) => stdout.includes('asking'));
        await world.daemon.start();
        assert.equal((await stuck.wait()).code, 2);
        assert.equal(await world.daemon.shell('ls "$MOUNT"'), 'cas\noutputs\nscratch\n');
      } finally {
        await old.stop('SIGKILL');
      }
      await world.restart();
    });

    it('keep no new daemon from starting after kill -9', async () => {
      const { out, ended } = await blockANotification('kill');
      world.daemon.child.kill('SIGKILL');
      await world.daemon.start();
      await ended;
      assert.equal(await world.daemon.shell(`test -f '${out.path}/g' && echo staged`), 'staged\n');
      await world.restart();
    });
  });
}
