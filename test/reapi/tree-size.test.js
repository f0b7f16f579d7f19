import assert from 'node:assert/strict';
import protobufjs from 'protobufjs/minimal.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { parseDirectory } from '#clientd/reapi/directory.js';
import { checkTreeSize } from '#clientd/reapi/tree-size.js';
import { Tree } from '#clientd/reapi/tree.js';
import { digestOf } from '../fixtures/blobs.js';

const { SHA256 } = DigestFunction;

describe('the limits of a tree', () => {
  const folders = new Map();
  const check = (root) => checkTreeSize(root, async ({ key }) => folders.get(key));

  function folder(children) {
    const digest = digestOf(String(folders.size));
    const entries = Object.entries(children).map(([name, child]) => ({
      kind: 'directory',
      name,
      digest: child,
    }));
    folders.set(digest.key, { entries });
    return digest;
  }

  function nest(depth, names, inner = folder({})) {
    for (let level = 0; level < depth; level++)
      inner = folder(Object.fromEntries(names.map((name) => [name, inner])));
    return inner;
  }

  it('count a shared folder each time that it appears', async () => {
    await check(nest(20, ['a', 'b']));
    await assert.rejects(check(nest(21, ['a', 'b'])), /over 4000000 entries/);
  });

  it('bound its depth, also through a folder that was first met higher up', async () => {
    await check(nest(1024, ['a']));
    await assert.rejects(check(nest(1025, ['a'])), /over 1024 folders deep/);
    const shared = nest(600, ['a']);
    await assert.rejects(check(folder({ a: shared, b: nest(600, ['a'], shared) })), /folders deep/);
  });

  it('bound its paths', async () => {
    await check(nest(17, ['n'.repeat(240)]));
    await assert.rejects(check(nest(17, ['n'.repeat(241)])), /a path of over 4096 bytes/);
  });

  it('refuse a message of millions of empty parts before decoding it', () => {
    assert.throws(() => Tree.parse(SHA256, Buffer.alloc(4_000_000, '\x12\0')), /limit of 1048576 folders/);
    assert.throws(() => parseDirectory(SHA256, Buffer.alloc(4_000_000, '\n\0')), /limit of 1048576 entries/);
    const properties = protobufjs.Writer.create().uint32(0x2a).bytes(Buffer.alloc(26_000_000, '\n\0'));
    assert.throws(() => parseDirectory(SHA256, properties.finish()), /12582912 fields/);
  });
});
