import type { StatusError } from '../base/status-error.js';
import type { Digest } from './digest.js';
import { StreamHasher } from './stream-hasher.js';

/**
 * Checks a blob that passes by without being stored. The last chunk of the part from `start` to `end` is held
 * back until the whole hash matches, so that nobody receives a complete wrong answer.
 */
export async function* verifiedChunks(
  digest: Digest,
  chunks: AsyncIterable<Uint8Array>,
  mismatch: (reason: string) => StatusError,
  start = 0,
  end = digest.sizeBytes,
): AsyncIterable<Uint8Array> {
  const hasher = new StreamHasher(digest.fn, digest.sizeBytes);
  let position = 0;
  let last: Uint8Array | undefined;
  try {
    for await (const chunk of chunks) {
      const wanted = chunk.subarray(Math.max(0, start - position), Math.max(0, end - position));
      position += chunk.length;
      if (position > digest.sizeBytes) throw mismatch(`blob ${digest.toString()} came with too many bytes`);
      await hasher.update(chunk);
      if (wanted.length === 0) continue;
      if (position >= end) last = wanted;
      else yield wanted;
    }
    if (position < digest.sizeBytes)
      throw mismatch(`blob ${digest.toString()} came with only ${position} bytes`);
    const hash = await hasher.digest();
    if (hash !== digest.hash) throw mismatch(`the bytes of blob ${digest.toString()} have the hash ${hash}`);
  } finally {
    hasher.discard();
  }
  if (last) yield last;
}
