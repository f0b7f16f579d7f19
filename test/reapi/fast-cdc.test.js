import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { cutBlob } from '#clientd/reapi/cut-blob.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { DEFAULT_FAST_CDC, FastCdc, maskOf, parseFastCdcParams } from '#clientd/reapi/fast-cdc.js';
import { MemoryBlob } from '#clientd/store/open-blobs.js';
import { digestOf, noise } from '../fixtures/blobs.js';
import { skip } from '../fixtures/tools.js';

const DATA = new URL('../../../shared/data/', import.meta.url);
const cut = (bytes, params, fn) =>
  cutBlob(new MemoryBlob(digestOf(bytes, fn), bytes), params, new AbortController().signal);

describe('FastCDC 2020', () => {
  it("gives the spec's test vectors", async function () {
    const vectors = new URL('fastcdc2020_test_vectors.txt', DATA);
    if (!existsSync(vectors)) skip(this, 'the vectors of remote-apis are not in ../shared/data');
    const image = readFileSync(new URL('SekienAkashita.jpg', DATA));
    const sections = readFileSync(vectors, 'utf8').split('# Seed: ').slice(1);
    assert.equal(sections.length, 2);
    for (const section of sections) {
      const [seed, ...rows] = section.trim().split('\n');
      const chunks = await cut(image, { averageBytes: 16384, seed: Number(seed) });
      assert.deepEqual(
        chunks.map(({ sizeBytes, hash }) => [String(sizeBytes), hash]),
        rows.map((row) => row.split('\t').slice(1, 3)),
      );
    }
  });

  it('has a mask for every average, and those of the paper for the usual one', () => {
    for (let bits = 8; bits <= 22; bits++)
      assert.equal(maskOf(bits).toString(2).replaceAll('0', '').length, bits);
    assert.deepEqual([maskOf(17), maskOf(21)], [0xd90703537000, 0xd91767537000]);
  });

  it('cuts in steps as it would at once, within the bounds', async () => {
    const bytes = Buffer.concat([noise(1, 7_000_001), Buffer.alloc(5_000_000), noise(2, 1_000_000)]);
    const cases = [
      [DEFAULT_FAST_CDC, 'sha256'],
      [{ averageBytes: 1024, seed: 2 ** 32 - 1 }, 'gitsha1'],
      [{ averageBytes: 1024 * 1024, seed: 7 }, 'blake3'],
    ];
    for (const [params, name] of cases) {
      const fn = DigestFunction.byName(name);
      const parts = [...new FastCdc(params).cut(bytes, true)];
      assert.ok(Buffer.concat(parts).equals(bytes));
      for (const { length } of parts.slice(0, -1))
        assert.ok(length >= params.averageBytes / 4 && length <= params.averageBytes * 4);
      assert.deepEqual(
        (await cut(bytes, params, fn)).map(String),
        parts.map((part) => String(digestOf(part, fn))),
      );
    }
  });

  it('ignores parameters that are out of range', () => {
    for (const avgChunkSizeBytes of [0, 512, 3000, 2 ** 21])
      assert.equal(parseFastCdcParams({ avgChunkSizeBytes }), undefined);
  });
});
