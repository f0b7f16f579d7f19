import assert from 'node:assert/strict';
import fc from 'fast-check';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import {
  formatReadName,
  formatWriteName,
  parseReadName,
  parseWriteName,
} from '#clientd/reapi/resource-name.js';
import { SETTINGS, anyDigest, damaged, refusal, unlessRefused } from './arbitraries.js';

const digest = Digest.of(DigestFunction.SHA256, Buffer.from('abc'));
const { hash } = digest;

describe('resource names', () => {
  const readNames = [
    [`blobs/${hash}/3`, '', 'identity'],
    [`/blobs/${hash}/3`, '', 'identity'],
    [`a/b/blobs/sha256/${hash}/3`, 'a/b', 'identity'],
    [`myblobs/sha1/compressed-blobs/zstd/${hash}/3`, 'myblobs/sha1', 'zstd'],
  ];
  for (const [name, instance, compressor] of readNames) {
    it(`reads ${name}`, () => assert.deepEqual(parseReadName(name), { instance, compressor, digest }));
  }

  it("ignores a write's metadata, even when it looks like a name", () => {
    const name = parseWriteName(`a/uploads/u/blobs/${hash}/3/uploads/v/blobs/${hash}/4`);
    assert.deepEqual(name, { instance: 'a', uploadId: 'u', compressor: 'identity', digest });
  });

  const malformed = [
    [parseReadName, '', /names no blob/],
    [parseReadName, 'blobs', /hash is missing/],
    [parseReadName, `blobs/${hash}`, /size is missing/],
    [parseReadName, `blobs/${hash}/-3`, /"-3" is not a blob size/],
    [parseReadName, `blobs/${hash}/3/more`, /goes on after the size/],
    [parseReadName, `blobs/${hash.toUpperCase()}/3`, /not a sha256 hash/],
    [parseReadName, `blobs/md5/${hash}/3`, /not a md5 hash/],
    [parseReadName, `blobs/crc32/${hash}/3`, /"crc32" is neither a hash nor a supported digest function/],
    [parseReadName, `compressed-blobs/identity/${hash}/3`, /"identity" is not a compressor/],
    [parseReadName, `a//b/blobs/${hash}/3`, /empty segment/],
    [parseReadName, `a/operations/blobs/${hash}/3`, /"operations" stands where "blobs" should/],
    [parseReadName, `uploads/u/blobs/${hash}/3`, /"uploads" stands where/],
    [parseWriteName, `blobs/${hash}/3`, /"uploads" must follow/],
    [parseWriteName, `uploads//blobs/${hash}/3`, /UUID is missing/],
  ];
  for (const [parse, name, cause] of malformed) {
    it(`${parse.name} refuses "${name}"`, () => assert.throws(() => parse(name), refusal(cause)));
  }

  it('parses what it formats', () => {
    const segment = fc.string({ unit: 'grapheme', minLength: 1 }).filter((text) => !text.includes('/'));
    const readName = fc.record({
      instance: fc.array(segment, { maxLength: 3 }).map((segments) => segments.join('/')),
      compressor: fc.constantFrom('identity', 'zstd', 'deflate', 'brotli'),
      digest: anyDigest,
    });
    const property = fc.property(readName, segment, (name, uploadId) => {
      assert.deepEqual(parseReadName(formatReadName(name)), { ...name });
      assert.deepEqual(parseWriteName(formatWriteName({ ...name, uploadId })), { ...name, uploadId });
    });
    fc.assert(property, SETTINGS);
  });

  it('refuses a garbled name, or finds in it only what is there', () => {
    const word = fc.constantFrom(
      '',
      'a',
      'blobs',
      'uploads',
      'compressed-blobs',
      'zstd',
      'sha256',
      hash,
      '3',
    );
    const garbled = fc.oneof(
      fc.array(word).map((words) => words.join('/')),
      damaged(Buffer.from(`a/b/blobs/${digest}`)).map(String),
      damaged(Buffer.from(`a/uploads/u/compressed-blobs/zstd/${digest}/m`)).map(String),
    );
    const property = fc.property(garbled, (text) => {
      for (const parse of [parseReadName, parseWriteName]) {
        const name = unlessRefused(() => parse(text));
        if (name) assert.ok(text.startsWith(name.instance) && text.includes(`/${name.digest}`));
      }
    });
    fc.assert(property, { ...SETTINGS, numRuns: 3000 });
  });
});
