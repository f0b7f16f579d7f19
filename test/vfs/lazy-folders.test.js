import assert from 'node:assert/strict';
import { FileType, NodeId } from '#clientd/vfs/attributes.js';
import { openVfs } from '#clientd/vfs/vfs.js';
import { call, gate, useCluster } from '../cache/rig.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const owner = { uid: 1, gid: 1 };

describe('lazy folders', () => {
  const world = useCluster();
  let directory, vfs, fs;

  function open(options) {
    const { store, cache, clock, log } = world.rig;
    const { database } = store;
    vfs = openVfs({
      directory,
      store,
      database,
      routes: cache,
      owner,
      retryForMs: 0,
      clock,
      log,
      ...options,
    });
    fs = vfs.fileSystem;
  }

  async function createRoot(spec) {
    const { root, blobs } = encodeFolder(spec);
    const distinct = new Map(blobs.map((bytes) => [digestOf(bytes).key, { digest: digestOf(bytes), bytes }]));
    await world.direct.blobs.writeBatch([...distinct.values()], call());
    const content = { kind: 'directory', digest: root, route: world.route.key };
    return vfs.tree.create(NodeId.SCRATCH, 'root', { mode: FileType.FOLDER | 0o755, owner, content }).id;
  }

  const namesIn = async (id) => Array.from(await fs.list(id, 0), ({ name }) => name);

  beforeEach(() => {
    directory = temporaryDirectory('vfs');
    open();
  });

  afterEach(async () => {
    await vfs.close();
    removeTemporary(directory);
  });

  it('is read ahead of a walk, which the counters show', async () => {
    await vfs.close();
    open({ prefetchBudgetBytes: 1 << 20 });
    const names = [...'abcdefghijklmnopqrst'];
    const folderOf = (folder) =>
      Object.fromEntries([...'vwxyz'].map((name) => [name, `in ${folder}/${name}`]));
    const root = await createRoot(Object.fromEntries(names.map((name) => [name, folderOf(name)])));
    world.cluster.resetCounts();
    for (const folder of await namesIn(root)) {
      const { id } = await fs.lookup(root, folder);
      for (const name of await namesIn(id)) {
        assert.equal(String(await fs.read((await fs.lookup(id, name)).id, 0, 99)), `in ${folder}/${name}`);
        // As a driver does between requests.
        await new Promise(setImmediate);
      }
    }
    assert.ok(world.cluster.calls('batchReadBlobs') < 40, `${world.cluster.calls()} calls for 121 blobs`);
    const { fetchedBytes, usedBytes } = vfs.prefetcher.counters;
    assert.ok(fetchedBytes > world.cluster.bytesServed() / 3);
    assert.equal(usedBytes, fetchedBytes);
  });

  it('downloads only the folders that are entered, and keeps their times', async () => {
    const root = await createRoot({ a: { x: 'one' }, b: { y: 'two' }, link: { $link: 'a/x' } });
    const { mtime } = fs.getAttributes(root);
    assert.deepEqual(await namesIn(root), ['a', 'b', 'link']);
    const x = await fs.lookup((await fs.lookup(root, 'a')).id, 'x');
    assert.equal(String(await fs.read(x.id, 0, 9)), 'one');
    assert.equal(world.cluster.downloads(encodeFolder({ y: 'two' }).root), 0);
    assert.deepEqual(fs.getAttributes(root).mtime, mtime);
    assert.equal(fs.getAttributes(root).links, 1);
  });

  it('refuses to remove one that has entries, although none is loaded', async () => {
    const root = await createRoot({ empty: {}, full: { x: '' } });
    await namesIn(root);
    assert.throws(() => fs.removeFolder(root, 'full'), { errno: 'ENOTEMPTY' });
    fs.removeFolder(root, 'empty');
    assert.deepEqual(await namesIn(root), ['full']);
  });

  it('finishes a large folder that a stop cut short', async () => {
    const names = Array.from({ length: 3000 }, (_, index) => `f${String(index).padStart(4, '0')}`);
    const root = await createRoot(Object.fromEntries(names.map((name) => [name, 'same'])));
    const cutShort = assert.rejects(vfs.folders.expand(root));
    while (!vfs.tree.lookup(root, names[0])) await new Promise(setImmediate);
    await vfs.close();
    await cutShort;
    open();
    assert.deepEqual(await namesIn(root), names);
  });

  it('counts the time that reads below a folder wait, once for those that overlap', async () => {
    const root = await createRoot({ a: 'one', b: 'two' });
    const files = [await fs.lookup(root, 'a'), await fs.lookup(root, 'b')];
    const [inside, outside] = [vfs.waits.watch(root), vfs.waits.watch(NodeId.OUTPUTS)];
    const { open: release, opened } = gate();
    world.cluster.inject('batchReadBlobs', { until: opened });
    const reads = files.map(({ id }) => fs.read(id, 0, 3));
    world.rig.skewMs += 100_000;
    release();
    await Promise.all(reads);
    world.rig.skewMs += 100_000;
    assert.equal(Math.floor(inside.waitedMs / 100_000), 1);
    assert.equal(outside.waitedMs, 0);
  });
});
