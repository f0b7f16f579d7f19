import assert from 'node:assert/strict';
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { MIB, assertBytes } from '../cache/rig.js';
import { blobName, digestOf, noise } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { run } from '../fixtures/child.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireFuse, requireTools, skip } from '../fixtures/tools.js';

const LOCAL = { instance: 'local' };
const SIZES = [100, 100_000, 3 * MIB];
const exhausted = (message) => ({ code: Code.RESOURCE_EXHAUSTED, message });

describe('a daemon under pressure', () => {
  const cleanup = new Cleanup();
  let casd, upstream, daemon, client;
  let seed = 0;
  const fresh = (sizeBytes) => noise(`pressure ${seed++}`, sizeBytes);
  const inCas = (digest, instance = '') => `"$MOUNT"/cas/${instance}/blobs/file/${blobName(digest)}`;
  const assertInMount = async (digest, instance) =>
    assert.equal(await daemon.shell(`sha256sum <${inCas(digest, instance)}`), `${digest.hash}  -\n`);

  before(async function () {
    requireFuse(this);
    requireTools(this, 'buildbox-casd');
    casd = await startCasd();
    upstream = connect(casd.address);
  });
  afterEach(() => cleanup.run());
  after(async () => {
    upstream?.close();
    await casd?.stop();
  });

  async function create(cache, env) {
    daemon = cleanup.add(await createDaemon({ config: { clusters: { '': casd.url }, cache }, env }));
  }

  async function start() {
    await daemon.start();
    client = cleanup.add(connect(daemon.socketPath));
  }

  async function assertPassesThrough(sizes = SIZES) {
    for (const sizeBytes of sizes) {
      const [down, up] = [fresh(sizeBytes), fresh(sizeBytes)];
      assertBytes(await client.read(await upstream.put(down)), down);
      assertBytes(await upstream.read(await client.put(up)), up);
    }
  }

  async function assertUnreadable(digest, cause) {
    assert.match(await daemon.shell(`! cat ${inCas(digest)} 2>&1 >/dev/null`), /Input\/output error/);
    await eventually('the log says why', () => daemon.logLines.some((line) => cause.test(line.cause)));
  }

  describe('of a small disk', () => {
    let disk;
    const fill = () => run('sh', ['-c', `! cat /dev/zero >>${disk}/other`]);

    beforeEach(async function () {
      if (process.getuid() !== 0) skip(this, 'only root can make a small disk');
      disk = temporaryDirectory('disk');
      await run('mount', ['-t', 'tmpfs', '-o', 'size=32m', 'none', disk]);
      cleanup.add({ close: () => run('umount', ['-l', disk]) });
      await create({}, { XDG_CACHE_HOME: disk });
    });

    it('evicts to make room when the disk is smaller than the cache', async () => {
      await start();
      for (let count = 0; count < 4; count++) await assertInMount(await upstream.put(fresh(8 * MIB)));
      await assertPassesThrough([33 * MIB]);
    });

    it('passes blobs through while it is full, starts on it, and recovers', async () => {
      await start();
      const wanted = await upstream.put(fresh(3 * MIB));
      const kept = await client.put(fresh(1000), LOCAL);
      await daemon.shell('echo kept >"$MOUNT"/scratch/file');
      for (const signal of [undefined, 'SIGKILL', 'SIGTERM']) {
        if (signal) await daemon.stop(signal);
        await fill();
        if (signal) await start();
        await assertPassesThrough();
        await assert.rejects(client.put(fresh(MIB), LOCAL), exhausted(/disk .* is full/));
        const update = { actionDigest: digestOf(fresh(9)).toMessage(), actionResult: { exitCode: 3 } };
        await client.unary(ActionCache.updateActionResult, update);
        assert.equal(await daemon.shell('cat "$MOUNT"/scratch/file'), 'kept\n');
        assert.equal((await client.read(kept, LOCAL)).length, 1000);
        // New node ids take a journal record, for which the ballast goes, and the next `fill` takes its place.
        if (signal === 'SIGTERM') break;
        await assertInMount(kept, 'local');
        await assertUnreadable(wanted, /disk .* is full/);
      }
      rmSync(join(disk, 'other'));
      await assertInMount(wanted);
      await client.put(fresh(MIB), LOCAL);
    });

    it('says so when there is no room for a new cache', async () => {
      await fill();
      await assert.rejects(start(), /the disk is full/);
    });
  });

  it('passes a blob larger than the cache through the socket, and logs why the mount cannot', async () => {
    await create({ maxSize: '4MiB' });
    await start();
    await assertPassesThrough([5 * MIB]);
    await assert.rejects(client.put(fresh(5 * MIB), LOCAL), exhausted(/larger than the whole cache/));
    await assertUnreadable(await upstream.put(fresh(5 * MIB)), /larger than the whole cache.*cache\.maxSize/);
    await assertInMount(await upstream.put(fresh(MIB)));
  });

  it('starts with pins over the budget, keeps them, and caches again once they go', async () => {
    await create({ maxSize: '16MiB' });
    await start();
    const pinned = await client.put(fresh(10 * MIB), LOCAL);
    await daemon.shell(`ln ${inCas(pinned, 'local')} "$MOUNT"/scratch/pin`);
    await daemon.stop();
    daemon.configure({ clusters: { '': casd.url }, cache: { maxSize: '8MiB' } });
    await start();
    await assertPassesThrough();
    await assert.rejects(client.put(fresh(MIB), LOCAL), exhausted(/are pinned by.*raise cache\.maxSize/));
    await assertUnreadable(await upstream.put(fresh(MIB)), /are pinned by/);
    assert.match(await daemon.shell('cd "$MOUNT"/scratch; sha256sum pin; rm pin'), RegExp(pinned.hash));
    await eventually('it caches again', () => client.put(fresh(MIB), LOCAL).catch(() => false));
  });

  it('names the limit on open files, and recovers when it is raised', async () => {
    await create({});
    await start();
    const stored = await client.put(fresh(100_000), LOCAL);
    await assertPassesThrough([100]);
    const limit = (count) => run('prlimit', ['--pid', String(daemon.pid), `--nofile=${count}:`]);
    const openFiles = readdirSync(`/proc/${daemon.pid}/fd`).length;
    await limit(3);
    const tooMany = exhausted(/too many open files.*ulimit -n/);
    await assert.rejects(client.put(fresh(100_000), LOCAL), tooMany);
    await assert.rejects(client.read(stored, LOCAL), tooMany);
    assert.match(await daemon.shell(`! cat ${inCas(stored, 'local')} 2>&1`), /Too many open files/);
    await assertPassesThrough([100, 100_000]);
    // The thread that hashes large blobs cannot start.
    await assert.rejects(assertPassesThrough([3 * MIB]), /EMFILE/);
    await limit(openFiles + 200);
    await assertPassesThrough();
    await assertInMount(stored, 'local');
    await assertInMount(await client.put(fresh(20 * MIB), LOCAL), 'local');
    await daemon.shell('echo again >"$MOUNT"/scratch/file; sync "$MOUNT"/scratch/file');
  });

  it('refuses to fetch or download a small tree that unfolds into billions of entries', async () => {
    await create({});
    await start();
    const children = [{}];
    let root;
    for (let depth = 0; depth < 40; depth++) {
      root = await upstream.put(encode(re.Directory, children.at(-1)));
      children.push({ directories: ['a', 'b'].map((name) => ({ name, digest: root.toMessage() })) });
    }
    const tree = await upstream.put(encode(re.Tree, { root: children.pop(), children }));
    const blobs = join(daemon.mountPath, 'cas/blobs');
    for (const args of [
      ['fetch', join(blobs, 'tree', blobName(tree))],
      ['fetch', join(blobs, 'directory', blobName(root))],
      ['download', join(blobs, 'directory', blobName(root)), join(daemon.home, 'copy')],
    ]) {
      const child = daemon.spawnClientd(args);
      assert.equal((await child.wait()).code, 1);
      assert.match(child.stdout + child.stderr, /the tree has over 4000000 entries/);
    }
  });
});
