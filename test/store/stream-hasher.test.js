import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { StreamHasher, hashFile } from '#clientd/reapi/stream-hasher.js';
import { MIB, makeBlob, useCacheFolder } from './store-fixture.js';

describe('StreamHasher and hashFile', () => {
  const folder = useCacheFolder();

  it('agree with hashing in one piece, for any function and chunks', async () => {
    const sizes = fc.array(fc.oneof(fc.nat(100), fc.nat(MIB)), { maxLength: 6 });
    const property = fc.asyncProperty(fc.constantFrom(...DigestFunction.all), sizes, async (fn, lengths) => {
      const chunks = lengths.map((length, i) => Buffer.alloc(length, `chunk ${i}`));
      const bytes = Buffer.concat(chunks);
      const path = join(folder.path, 'file');
      writeFileSync(path, bytes);
      const ofFile = hashFile(fn, path, bytes.length);
      const hasher = new StreamHasher(fn, bytes.length);
      for (const chunk of chunks) await hasher.update(chunk);
      assert.equal(await hasher.digest(), fn.hash(bytes));
      assert.equal((await ofFile).hash, fn.hash(bytes));
      assert.deepEqual(Buffer.concat(chunks), bytes);
    });
    await fc.assert(property, { seed: 1, numRuns: 30 });
  });

  it('fail on a short file, an abort and a discard', async () => {
    const { digest, bytes } = makeBlob('a', 3 * MIB);
    const path = join(folder.path, 'file');
    writeFileSync(path, bytes);
    await assert.rejects(hashFile(digest.fn, path, 4 * MIB), { code: Code.DATA_LOSS });
    const abort = new AbortController();
    const hashing = hashFile(digest.fn, path, 3 * MIB, abort.signal);
    abort.abort();
    await assert.rejects(hashing, { code: Code.CANCELLED });
    const hasher = new StreamHasher(digest.fn, 3 * MIB);
    await hasher.update(bytes);
    hasher.discard();
    await assert.rejects(hasher.digest(), { code: Code.CANCELLED });
  });
});
