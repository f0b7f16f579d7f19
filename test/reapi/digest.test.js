import assert from 'node:assert/strict';
import fc from 'fast-check';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { decode, encode, re } from '#clientd/reapi/messages.js';
import { SETTINGS, anyDigest, refusal } from './arbitraries.js';

const { SHA256 } = DigestFunction;
const HASH = 'ab'.repeat(32);

describe('DigestFunction', () => {
  const hashesOfAbc = {
    md5: '90015098',
    sha1: 'a9993e36',
    sha256: 'ba7816bf',
    sha384: 'cb00753f',
    sha512: 'ddaf35a1',
  };
  for (const [name, start] of Object.entries(hashesOfAbc)) {
    it(`knows ${name} by name, number and length`, () => {
      const fn = DigestFunction.byName(name);
      const hash = fn.hash(Buffer.from('abc'));
      assert.equal(hash.slice(0, 8), start);
      assert.equal(DigestFunction.byId(re.DigestFunction.Value[name.toUpperCase()]), fn);
      assert.equal(DigestFunction.ofRequest(0, hash), fn);
    });
  }

  it("prefers a request's field to the hash's length", () => {
    assert.equal(DigestFunction.ofRequest(SHA256.id, 'a'.repeat(32)), SHA256);
    assert.throws(() => DigestFunction.ofRequest(99, HASH), refusal(/99 is not supported.*sha256/));
  });
});

describe('Digest', () => {
  it('refuses a malformed hash', () => {
    for (const hash of [
      '',
      HASH.slice(1),
      `${HASH}0`,
      HASH.toUpperCase(),
      `${HASH.slice(1)}\n`,
      `../${HASH.slice(3)}`,
    ]) {
      assert.throws(() => Digest.parse(SHA256, hash, 1), refusal(/is not a sha256 hash/));
    }
    assert.throws(() => Digest.fromMessage(SHA256, null), refusal(/missing/));
  });

  it('refuses a malformed size', () => {
    for (const size of [-1, 0.5, NaN, 2 ** 53]) {
      assert.throws(() => Digest.parse(SHA256, HASH, size), refusal(/not a blob size/));
    }
    for (const size of ['', '-1', '+1', '1e3', '0x1', ' 1', '1\n', '9007199254740993']) {
      assert.throws(() => Digest.parseText(SHA256, HASH, size), refusal(/not a blob size/));
    }
  });

  it("is empty only with the empty blob's hash and size", () => {
    assert.ok(Digest.of(SHA256, Buffer.alloc(0)).isEmpty);
    assert.ok(!Digest.parse(SHA256, HASH, 0).isEmpty);
    assert.ok(!Digest.parse(SHA256, SHA256.emptyHash, 1).isEmpty);
  });

  it('survives its stored form and the wire', () => {
    const property = fc.property(anyDigest, fc.nat(9), (digest, offset) => {
      const stored = Buffer.alloc(offset + digest.storedLength);
      assert.equal(digest.writeTo(stored, offset), stored.length);
      assert.deepEqual(stored.subarray(offset), digest.toBytes());
      assert.deepEqual(Digest.readFrom(stored, offset), digest);
      const message = decode(re.Digest, encode(re.Digest, digest.toMessage()));
      assert.deepEqual(Digest.fromMessage(digest.fn, message), digest);
    });
    fc.assert(property, SETTINGS);
  });

  it('is another digest with another size or hash', () => {
    const digest = Digest.parse(SHA256, HASH, 1);
    assert.ok(digest.equals(Digest.parse(SHA256, HASH, 1)));
    for (const other of [Digest.parse(SHA256, HASH, 2 ** 32 + 1), Digest.parse(SHA256, 'c'.repeat(64), 1)]) {
      assert.ok(!digest.equals(other));
      assert.notEqual(digest.key, other.key);
    }
  });
});
