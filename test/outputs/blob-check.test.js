import assert from 'node:assert/strict';
import fc from 'fast-check';
import { BlobCheck } from '#clientd/outputs/blob-check.js';
import { CheckedFolders } from '#clientd/outputs/checked-folders.js';
import { walkFiles } from '#clientd/outputs/walk-files.js';
import { Code } from '#clientd/base/status-error.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { FileType, NodeId } from '#clientd/vfs/attributes.js';
import { openVfs } from '#clientd/vfs/vfs.js';
import { EXISTENCE_MS, call, collect, randomBlob, useCluster } from '../cache/rig.js';
import { temporaryDirectory } from '../fixtures/temporary.js';

describe('the check before a build, after earlier ones', function () {
  const world = useCluster();
  let vfs, tree, checked;
  let names = 0;

  const folderIn = (parent) =>
    tree.create(parent, `${names++}`, { mode: FileType.FOLDER, owner: tree.owner }).id;
  const lazy = (digest) => ({ kind: 'blob', digest, route: world.route.key, isPinned: false });
  const fileIn = (parent, content) =>
    tree.create(parent, `${names++}`, { mode: FileType.FILE, owner: tree.owner, content }).id;
  const filesBelow = async (root) => (await collect(walkFiles(tree, root))).flat();

  function check(root, { route = world.route, fn = DigestFunction.SHA256 } = {}) {
    const { store, log } = world.rig;
    return new BlobCheck(tree, store, checked, { record: { id: 'id' }, route, fn }, log).run(root, call());
  }

  /** The folders that a check lists. */
  async function listedBy(root) {
    const listed = new Set();
    const { list } = tree.rows;
    tree.rows.list = (id, ...rest) => list.call(tree.rows, listed.add(id) && id, ...rest);
    await check(root).finally(() => delete tree.rows.list);
    return [...listed];
  }

  /** A checked output path with one file that the cluster has, two folders down. */
  async function checkedPath() {
    const root = folderIn(NodeId.OUTPUTS);
    const folder = folderIn(folderIn(root));
    const { digest } = await world.put(10);
    fileIn(folder, lazy(digest));
    await check(root);
    assert.deepEqual(await listedBy(root), []);
    return { root, folder, digest };
  }

  // The rig's own hook closes the store, so ours must run before it.
  describe('on a cluster', () => {
    beforeEach(() => {
      const { store, cache: routes, clock, log } = world.rig;
      const parts = { store, database: store.database, routes, clock, log, retryForMs: 0 };
      vfs = openVfs({ ...parts, directory: temporaryDirectory('check'), owner: { uid: 0, gid: 0 } });
      tree = vfs.tree;
      checked = new CheckedFolders(tree, clock);
    });
    afterEach(() => vfs.close());

    it('lists only the folder that has changed', async () => {
      const { root, folder, digest } = await checkedPath();
      fileIn(folder, lazy(digest));
      assert.deepEqual(await listedBy(root), [folder]);
      assert.deepEqual(await listedBy(root), []);
    });

    for (const [what, change] of Object.entries({
      'the sighting has expired': () => (world.rig.skewMs += EXISTENCE_MS),
      'the clock was set back': () => (world.rig.skewMs -= 60_000),
      'a read has found a loss': () => world.route.blobs.reportLoss(),
    })) {
      it(`finds a lost blob once ${what}`, async () => {
        const { root } = await checkedPath();
        await world.casd.restart();
        await change();
        await check(root);
        assert.deepEqual(await filesBelow(root), []);
      });
    }

    it('vouches no longer than the sighting that it went by', async () => {
      const root = folderIn(NodeId.OUTPUTS);
      const { digest } = await world.put(10);
      await world.route.blobs.findMissing([digest], call());
      world.rig.skewMs += 0.6 * EXISTENCE_MS;
      fileIn(root, lazy(digest));
      await check(root);
      await world.casd.restart();
      world.rig.skewMs += 0.6 * EXISTENCE_MS;
      await check(root);
      assert.deepEqual(await filesBelow(root), []);
    });

    for (const [what, build] of Object.entries({
      route: () => ({ route: world.rig.cache.resolve('local') }),
      'digest function': () => ({ fn: DigestFunction.byName('sha1') }),
    })) {
      it(`looks at everything for another ${what}`, async () => {
        const { root } = await checkedPath();
        await check(root, build());
        assert.deepEqual(await filesBelow(root), []);
      });
    }

    it('learns nothing from a check that failed', async () => {
      const root = folderIn(NodeId.OUTPUTS);
      fileIn(root, lazy(randomBlob(10).digest));
      world.cluster.inject('findMissingBlobs', { code: Code.PERMISSION_DENIED, times: 1 });
      await check(root);
      assert.equal((await filesBelow(root)).length, 1);
      await check(root);
      assert.deepEqual(await filesBelow(root), []);
    });

    it('removes exactly the lost files, however they came into the path', async () => {
      const { digest: present } = await world.put(10);
      const { digest: lost } = randomBlob(10);
      const contents = [lazy(present), lazy(lost), { kind: 'none' }];
      const kinds = ['folder', 'file', 'file', 'content', 'link', 'move', 'move folder', 'remove', 'check'];
      const steps = fc.array(fc.tuple(fc.constantFrom(...kinds), fc.nat(), fc.nat()), {
        minLength: 10,
        maxLength: 40,
      });

      const property = fc.asyncProperty(steps, async (all) => {
        const roots = [folderIn(NodeId.OUTPUTS), folderIn(NodeId.SCRATCH)];
        const folders = [...roots];
        for (const [kind, first, second] of all) {
          const files = (await Promise.all(roots.map(filesBelow))).flat();
          const file = files[first % files.length];
          const folder = folders[second % folders.length];
          if (kind === 'folder') folders.push(folderIn(folder));
          else if (kind === 'file') fileIn(folder, contents[first % contents.length]);
          else if (kind === 'move folder') moveFolder(folders.slice(2)[first % (folders.length - 2)], folder);
          else if (!file) continue;
          else if (kind === 'content')
            tree.save({ ...file.inode, content: contents[second % contents.length] });
          else if (kind === 'link') tree.link(file.inode.id, folder, `${names++}`);
          else if (kind === 'move') tree.rename(file.parent, file.name, folder, `${names++}`, 'replace');
          else if (kind === 'remove') tree.remove(file.parent, file.name);
          if (kind !== 'check' && first % 2 === 0) continue;

          const before = await filesBelow(roots[0]);
          await check(roots[0]);
          assert.deepEqual(
            (await filesBelow(roots[0])).map(({ name }) => name),
            before.filter(({ inode }) => !lost.equals(inode.content.digest)).map(({ name }) => name),
          );
        }
      });
      await fc.assert(property, { seed: 1, numRuns: 200 });

      function moveFolder(id, to) {
        if (id === undefined || tree.pathOf(to).startsWith(tree.pathOf(id))) return;
        tree.rename(tree.get(id).parent, tree.pathOf(id).split('/').at(-1), to, `${names++}`, 'replace');
      }
    });
  });
});
