import assert from 'node:assert/strict';
import fc from 'fast-check';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { Tree } from '#clientd/reapi/tree.js';
import { SETTINGS, damaged, refusal, unlessRefused } from './arbitraries.js';

const { SHA256 } = DigestFunction;
const digestOf = (folder) => Digest.of(SHA256, encode(re.Directory, folder));
const holding = (folder, ...names) => ({
  directories: names.map((name) => ({ name, digest: digestOf(folder).toMessage() })),
});
const leaf = { symlinks: [{ name: 'link', target: 't' }] };
const treeOf = (root, ...children) => Tree.parse(SHA256, encode(re.Tree, { root, children }));
const listing = (tree) => [...tree.directories()].map(({ entries }) => entries.map(({ name }) => name));

describe('Tree', () => {
  it('walks what the root reaches, parents first', () => {
    const middle = holding(leaf, 'b');
    const root = holding(middle, 'a');
    const tree = treeOf(root, leaf, holding(leaf, 'unreached'), middle);
    assert.deepEqual(tree.rootDigest, digestOf(root));
    assert.deepEqual(listing(tree), [['a'], ['b'], ['link']]);
  });

  it('visits a shared folder once, though 2^60 paths lead to it', () => {
    const folders = [leaf];
    while (folders.length <= 60) folders.unshift(holding(folders[0], 'a', 'b'));
    assert.equal(listing(treeOf(...folders)).length, 61);
  });

  it('needs no bytes for an empty root or child', () => {
    assert.deepEqual(listing(Tree.parse(SHA256, Buffer.alloc(0))), [[]]);
    assert.deepEqual(listing(treeOf(holding({}, 'empty'))), [['empty'], []]);
  });

  it('finds a child by its own bytes, which encoding again would change, past an unknown field', () => {
    const unknownField = Buffer.from('c03e01', 'hex');
    const child = Buffer.concat([unknownField, encode(re.Directory, leaf)]);
    const tree = Tree.parse(SHA256, Buffer.concat([unknownField, Buffer.of(0x12, child.length), child]));
    assert.equal(tree.directory(Digest.of(SHA256, child)).entries[0].name, 'link');
  });

  it('refuses a missing child and a cut message', () => {
    assert.throws(() => listing(treeOf(holding(leaf, 'a'))), refusal(/lacks its child/));
    const cut = encode(re.Tree, { root: leaf }).subarray(0, -1);
    assert.throws(() => Tree.parse(SHA256, cut), refusal(/not a valid Tree/));
  });

  it('never gives a damaged child', () => {
    const bytes = encode(re.Tree, { root: holding(leaf, 'a'), children: [leaf] });
    const property = fc.property(damaged(bytes), (bytes) => {
      const [, child] = unlessRefused(() => listing(Tree.parse(SHA256, bytes))) ?? [];
      if (child) assert.deepEqual(child, ['link']);
    });
    fc.assert(property, SETTINGS);
  });
});
