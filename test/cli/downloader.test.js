import assert from 'node:assert/strict';
import { lstatSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { Downloader } from '#clientd/cli/blobs/downloader.js';
import { folderOf } from '#clientd/cli/blobs/open-blob.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { digestOf } from '../fixtures/blobs.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

describe('Downloader', () => {
  it('changes nothing outside its folder, whatever names and symlinks the tree has', async () => {
    const top = temporaryDirectory('download');
    // Deep enough that every `..` of a tree stays in `top`.
    const parent = join(top, '1/2/3/4/5/6');
    const [destination, outside] = [join(parent, 'in'), join(parent, 'outside')];
    mkdirSync(outside, { recursive: true });
    writeFileSync(join(outside, 'a'), 'kept');
    const snapshot = () =>
      readdirSync(top, { recursive: true }).map((path) => {
        const { mode, mtimeMs, size } = lstatSync(join(top, path));
        return join(top, path) === parent ? path : [path, mode, mtimeMs, size];
      });
    const untouched = snapshot();

    const name = fc.oneof(
      { weight: 12, arbitrary: fc.constantFrom(...'abcdefgh') },
      {
        weight: 1,
        arbitrary: fc.constantFrom('..', '.', '', 'a/a', 'a/new', '../new', 'a\0', `${outside}/new`),
      },
    );
    const target = fc.constantFrom('..', '../outside', '../outside/new', outside, `${outside}/a`, '.');
    const nodeProperties = fc.constantFrom(undefined, { unixMode: { value: 0o4711 }, mtime: { seconds: 5 } });
    const few = (fields) => fc.array(fc.record({ name, ...fields }), { maxLength: 2 });
    const folder = (depth) =>
      fc.record({
        nodeProperties,
        files: few({ nodeProperties }),
        symlinks: few({ target, nodeProperties }),
        directories: depth === 0 ? fc.constant([]) : few({ folder: folder(depth - 1) }),
      });

    const blobs = new Map();
    const add = (bytes) => {
      blobs.set(digestOf(bytes).key, bytes);
      return digestOf(bytes);
    };
    const store = (spec) =>
      add(
        encode(re.Directory, {
          ...spec,
          files: spec.files.map((file) => ({ ...file, digest: add(Buffer.from('written')) })),
          directories: spec.directories.map((child) => ({ name: child.name, digest: store(child.folder) })),
        }),
      );
    const cas = { readAll: async (digest) => blobs.get(digest.key) };

    const outcomes = { written: 0, refused: 0 };
    const holds = async (spec) => {
      const digest = store(spec);
      try {
        const root = folderOf(cas, { type: 'directory', digest, bytes: blobs.get(digest.key) });
        await new Downloader(cas, () => {}).downloadFolder(root, destination);
        outcomes.written++;
      } catch (error) {
        assert.match(error.message, /illegal name|two entries/);
        outcomes.refused++;
      }
      await setImmediate();
      rmSync(destination, { recursive: true, force: true });
      assert.deepEqual(snapshot(), untouched);
    };
    await fc.assert(fc.asyncProperty(folder(2), holds), { seed: 8, numRuns: 400 });
    assert.ok(outcomes.written > 40 && outcomes.refused > 40, JSON.stringify(outcomes));
    removeTemporary(top);
  });
});
