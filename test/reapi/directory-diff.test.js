import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { diffDirectories } from '#clientd/reapi/directory-diff.js';
import { parseDirectory } from '#clientd/reapi/directory.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';

async function compare(before, after) {
  const sides = { before: encodeFolder(before), after: encodeFolder(after) };
  let loads = 0;
  const load = async (digest, side) => {
    loads++;
    return parseDirectory(
      digest.fn,
      sides[side].blobs.find((bytes) => digestOf(bytes).equals(digest)),
    );
  };
  const paths = [];
  for await (const { path } of diffDirectories(sides.before.root, sides.after.root, load)) paths.push(path);
  return { paths, loads };
}

const isFolder = (spec) => typeof spec === 'object' && !('$file' in spec) && !('$link' in spec);

function model(before, after, prefix = '', found = { paths: [], loads: 0 }) {
  if (isDeepStrictEqual(before, after)) return found;
  found.loads += 2;
  for (const name of Object.keys({ ...before, ...after }).sort()) {
    if (isFolder(before[name]) && isFolder(after[name]))
      model(before[name], after[name], `${prefix}${name}/`, found);
    else if (!isDeepStrictEqual(before[name], after[name])) found.paths.push(prefix + name);
  }
  return found;
}

describe('diffDirectories', () => {
  it('names every difference in order, and loads only the folders that differ', async () => {
    const leaf = fc.constantFrom(
      '1',
      '2',
      { $file: '1', isExecutable: true },
      { $link: '1' },
      { $link: '2' },
    );
    const folder = (depth) =>
      fc.dictionary(
        fc.constantFrom('a', 'b', 'c'),
        depth === 0 ? leaf : fc.oneof(leaf, folder(depth - 1), folder(depth - 1)),
        {
          noNullPrototype: true,
        },
      );
    const holds = async (before, after) =>
      assert.deepEqual(await compare(before, after), model(before, after));
    await fc.assert(fc.asyncProperty(folder(3), folder(3), holds), { seed: 8, numRuns: 300 });
  });

  it('sees the properties of files and folders', async () => {
    const properties = { unixMode: { value: 0o700 } };
    const after = { a: { $file: '1', nodeProperties: properties }, b: { $properties: properties } };
    assert.deepEqual((await compare({ a: '1', b: {} }, after)).paths, ['a', 'b']);
  });
});
