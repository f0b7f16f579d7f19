import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { MAX_STRUCTURE_BYTES, checkStructureSize, parseDirectory } from '#clientd/reapi/directory.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { SETTINGS, damaged, refusal, unlessRefused } from './arbitraries.js';

const { SHA256 } = DigestFunction;
const blob = Digest.of(SHA256, Buffer.from('x'));
const digest = blob.toMessage();
const parse = (fields) => parseDirectory(SHA256, encode(re.Directory, fields));
const SAMPLE = {
  files: [{ name: 'é', digest, isExecutable: true }],
  directories: [{ name: '...', digest }],
  symlinks: [{ name: 'l', target: '../x' }],
};

describe('parseDirectory', () => {
  it('gives each kind of entry', () => {
    assert.deepEqual(parse(SAMPLE).entries, [
      { kind: 'file', name: 'é', digest: blob, isExecutable: true, properties: undefined },
      { kind: 'directory', name: '...', digest: blob, properties: undefined },
      { kind: 'symlink', name: 'l', target: '../x', properties: undefined },
    ]);
  });

  it('refuses a name that could leave the folder', () => {
    for (const kind of Object.keys(SAMPLE)) {
      for (const name of ['', '.', '..', 'a/b', '/', 'a\0']) {
        assert.throws(() => parse({ [kind]: [{ ...SAMPLE[kind][0], name }] }), refusal(/illegal name/));
      }
    }
  });

  it('refuses one name twice, a missing digest and an impossible target', () => {
    assert.throws(
      () => parse({ ...SAMPLE, files: [{ name: 'l', digest }] }),
      refusal(/two entries named "l"/),
    );
    assert.throws(() => parse({ files: [{ name: 'a' }] }), refusal(/digest is missing/));
    for (const target of ['', 'a\0']) {
      assert.throws(() => parse({ symlinks: [{ name: 'a', target }] }), refusal(/illegal target/));
    }
  });

  it('refuses damaged bytes, or gives safe and distinct names', () => {
    const property = fc.property(damaged(encode(re.Directory, SAMPLE)), (bytes) => {
      const names = unlessRefused(() => parseDirectory(SHA256, bytes))?.entries.map(({ name }) => name) ?? [];
      assert.equal(new Set(names).size, names.length);
      for (const name of names) assert.doesNotMatch(name, /^\.{0,2}$|[/\0]/);
    });
    fc.assert(property, SETTINGS);
  });

  it('bounds what is loaded into memory', () => {
    const check = (sizeBytes) => checkStructureSize(Digest.parse(SHA256, blob.hash, sizeBytes), 'Tree');
    check(MAX_STRUCTURE_BYTES);
    assert.throws(() => check(MAX_STRUCTURE_BYTES + 1), { code: Code.RESOURCE_EXHAUSTED });
  });
});
