import { dataLoss, internal } from '../base/status-error.js';
import { Digest } from './digest.js';
import { type FastCdcParams, maxChunkBytes } from './fast-cdc.js';
import { HashThread } from './hash-thread.js';

/** What a step adds to the tail that the last one left. Other blobs get the thread between steps. */
const STEP_BYTES = 4 * 1024 * 1024;

export interface ReadableBlob {
  readonly digest: Digest;
  read(target: Uint8Array, position: number): Promise<number>;
}

/** A blob's chunks by FastCDC 2020. They are found and hashed off the event loop. */
export async function cutBlob(
  blob: ReadableBlob,
  params: FastCdcParams,
  signal: AbortSignal,
): Promise<Digest[]> {
  const { fn, sizeBytes } = blob.digest;
  const digests: Digest[] = [];
  const job = HashThread.startJob(fn, sizeBytes);
  let buffer = new ArrayBuffer(Math.min(sizeBytes, STEP_BYTES + maxChunkBytes(params)));
  try {
    for (let position = 0; position < sizeBytes;) {
      signal.throwIfAborted();
      const bytes = new Uint8Array(buffer, 0, Math.min(buffer.byteLength, sizeBytes - position));
      if ((await blob.read(bytes, position)) < bytes.length)
        throw dataLoss(`blob ${blob.digest.toString()} ends early`);
      const isEnd = position + bytes.length === sizeBytes;
      const { chunks, spent } = await job.send({ kind: 'cut', bytes, params, isEnd });
      if (!chunks || !spent) throw internal('the hashing thread gave no chunks');
      buffer = spent;
      for (const chunk of chunks) {
        digests.push(Digest.parse(fn, chunk.hash, chunk.sizeBytes));
        position += chunk.sizeBytes;
      }
    }
    return digests;
  } finally {
    job.end();
  }
}
