import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import fc from 'fast-check';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { noise } from '../fixtures/blobs.js';
import { skip } from '../fixtures/tools.js';

const VECTORS = new URL('../../../shared/data/sha256tree_test_vectors.txt', import.meta.url);
const hash = (name, content) => DigestFunction.byName(name).hash(Buffer.from(content));

describe('the digest functions', () => {
  it('give the published hashes of "abc"', () => {
    const starts = {
      sha256: 'ba7816bf8f01cfea',
      sha1: 'a9993e364706816a',
      md5: '900150983cd24fb0',
      sha384: 'cb00753f45a35e8b',
      sha512: 'ddaf35a193617aba',
      sha256tree: 'ba7816bf8f01cfea',
      blake3: '6437b3ac38465133',
      // As `git hash-object` gives it.
      gitsha1: 'f2ba8f84ab5c1bce',
    };
    const ours = DigestFunction.all.map(({ name }) => [name, hash(name, 'abc').slice(0, 16)]);
    assert.deepEqual(Object.fromEntries(ours), starts);
  });

  it("give the specification's SHA256TREE hashes", function () {
    if (!existsSync(VECTORS)) skip(this, 'the SHA256TREE vectors of remote-apis are not beside the checkout');
    const vectors = [...readFileSync(VECTORS, 'utf8').matchAll(/^(\d+)\t(\w+)$/gm)];
    assert.ok(vectors.length > 10);
    for (const [, length, expected] of vectors) {
      const bytes = Array.from({ length: Number(length) }, (_, index) => index % 251);
      assert.equal(hash('sha256tree', bytes), expected, `${length} bytes`);
    }
  });

  it('give the same hash however the bytes are cut', () => {
    const cuts = fc.array(fc.oneof(fc.nat(3000), fc.constantFrom(0, 1024, 2048)), { maxLength: 8 });
    const property = fc.property(fc.constantFrom(...DigestFunction.all), cuts, (fn, lengths) => {
      const chunks = lengths.map((length, index) => new Uint8Array(noise(index, length + 1)).subarray(1));
      const whole = Buffer.concat(chunks);
      const hasher = fn.createHasher(whole.length);
      for (const chunk of chunks) hasher.update(chunk);
      assert.equal(hasher.digest('hex'), fn.hash(whole));
    });
    fc.assert(property, { seed: 1, numRuns: 400 });
  });

  it('are implied by the length of a hash only where the specification allows it', () => {
    const implied = [32, 40, 64, 96, 128].map((length) => DigestFunction.impliedBy('0'.repeat(length)).name);
    assert.deepEqual(implied, ['md5', 'sha1', 'sha256', 'sha384', 'sha512']);
  });
});
