import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { treePages } from '#clientd/cache/tree-pages.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { MIB, blobOf, call, collect, useCluster } from './rig.js';

function folder(children = [], padding = '') {
  const directories = children.map(({ digest }, index) => ({
    name: `d${index}`,
    digest: digest.toMessage(),
  }));
  return blobOf(
    encode(re.Directory, { directories, symlinks: [{ name: 's', target: padding + Math.random() }] }),
  );
}
const hashesIn = (pages) =>
  pages.flatMap((page) => page.directories.map((bytes) => blobOf(bytes).digest.hash));
const hashesOf = (blobs) => blobs.map(({ digest }) => digest.hash);

describe('the pages of a tree', () => {
  const world = useCluster();
  const local = () => world.rig.cache.resolve('local').blobs;
  const pagesOf = ({ digest }, paging = {}, blobs = local()) =>
    collect(treePages(blobs, digest, { pageSize: 0, pageToken: '', ...paging }, call()));

  it('hold each folder once, and resume from any token', async () => {
    const shapes = fc.array(fc.array(fc.nat(), { maxLength: 3 }), { maxLength: 12 });
    const property = fc.asyncProperty(shapes, fc.integer({ min: 1, max: 5 }), async (shape, pageSize) => {
      const all = [folder()];
      for (const picks of shape)
        all.push(folder([all.at(-1), ...picks.map((pick) => all[pick % all.length])]));
      await local().writeBatch(all, call());
      const pages = await pagesOf(all.at(-1), { pageSize });
      assert.deepEqual(hashesIn(pages).sort(), hashesOf(all).sort());
      assert.equal(pages.length, Math.ceil(all.length / pageSize));
      assert.equal(pages.at(-1).nextPageToken, '');
      for (const [index, { nextPageToken: pageToken }] of pages.slice(0, -1).entries()) {
        assert.deepEqual(
          hashesIn(await pagesOf(all.at(-1), { pageToken })),
          hashesIn(pages.slice(index + 1)),
        );
      }
    });
    await fc.assert(property, { seed: 4, numRuns: 25 });
  });

  it('cost a cluster one batch a level, and nothing the second time', async () => {
    const leaves = Array.from({ length: 200 }, () => folder());
    const middle = Array.from({ length: 20 }, (_, index) =>
      folder(leaves.slice(index * 10, index * 10 + 10)),
    );
    const root = folder(middle);
    await world.direct.blobs.writeBatch([root, ...middle, ...leaves], call());
    for (let round = 0; round < 2; round++) {
      assert.equal(hashesIn(await pagesOf(root, {}, world.route.blobs)).length, 221);
      assert.equal(world.cluster.calls('batchReadBlobs'), 3);
    }
  });

  it('omit a missing part, and refuse a token from before it came', async () => {
    const [late, second, third] = [folder(), folder(), folder()];
    const root = folder([late, second, third]);
    await assert.rejects(pagesOf(root), { code: Code.NOT_FOUND });
    await local().writeBatch([root, second, third], call());
    const pages = await pagesOf(root, { pageSize: 2 });
    assert.deepEqual(hashesIn(pages), hashesOf([root, second, third]));
    await local().writeBatch([late], call());
    await assert.rejects(pagesOf(root, { pageToken: pages[0].nextPageToken }), { code: Code.ABORTED });
    for (const paging of [{ pageToken: pages[0].nextPageToken }, { pageToken: 'x' }, { pageSize: -1 }]) {
      await assert.rejects(pagesOf(late, paging), { code: Code.INVALID_ARGUMENT });
    }
  });

  it('stay within 4 MiB', async () => {
    const large = [1.5, 1.5, 1.5, 4].map((size) => folder([], 'x'.repeat(size * MIB)));
    const root = folder(large.slice(0, 3));
    await local().writeBatch([root, ...large], call());
    assert.deepEqual(
      (await pagesOf(root)).map((page) => page.directories.length),
      [3, 1],
    );
    await assert.rejects(pagesOf(large[3]), { code: Code.RESOURCE_EXHAUSTED });
  });

  it('do not take a cluster that is down for a missing part', async () => {
    const root = folder([folder()]);
    await local().writeBatch([root], call());
    world.cluster.goDown();
    await assert.rejects(pagesOf(root, {}, world.route.blobs), { code: Code.UNAVAILABLE });
  });
});
