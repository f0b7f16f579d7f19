import { StatusError, invalidArgument, outOfRange } from '../base/status-error.js';
import type { ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { noteSpentBuffers } from '../reapi/spent-buffers.js';
import type { BlobWriter, OpenBlob } from '../store/blob-store.js';

export const CHUNK_BYTES = 512 * 1024;
/** Up to here, a trip to the thread pool costs more than the read. */
const SYNC_READ_BYTES = 16 * 1024;

/** Checks a range, and gives the position after its last byte. */
export function endOf(digest: Digest, { offset, limit = Infinity }: ByteRange): number {
  if (offset < 0 || offset > digest.sizeBytes)
    throw outOfRange(`offset ${offset} is outside blob ${digest.toString()}`);
  if (limit < 0) throw invalidArgument(`the read limit ${limit} is negative`);
  return Math.min(digest.sizeBytes, offset + limit);
}

export async function bytesOf(blob: OpenBlob, start = 0, end = blob.digest.sizeBytes): Promise<Buffer> {
  noteSpentBuffers(end - start);
  const bytes = Buffer.allocUnsafe(end - start);
  const count = bytes.length <= SYNC_READ_BYTES ? blob.readSync(bytes, start) : await blob.read(bytes, start);
  return bytes.subarray(0, count);
}

export async function* chunksOf(
  blob: OpenBlob,
  start = 0,
  end = blob.digest.sizeBytes,
): AsyncIterable<Uint8Array> {
  for (let position = start; position < end; position += CHUNK_BYTES) {
    yield await bytesOf(blob, position, Math.min(end, position + CHUNK_BYTES));
  }
}

/** Gathers a blob in memory. Its hash is not checked, but it cannot outgrow its digest. */
export async function gather(digest: Digest, chunks: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  let sizeBytes = 0;
  for await (const chunk of chunks) {
    sizeBytes += chunk.length;
    if (sizeBytes > digest.sizeBytes)
      throw invalidArgument(`got more bytes than the size of blob ${digest.toString()}`);
    if (chunk.length > 0) parts.push(chunk);
  }
  return parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts);
}

/** Takes a writer to its end: the blob is stored whole and right, or not at all. */
export async function fill(writer: BlobWriter, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
  call.onRoomTaken?.(writer);
  try {
    for await (const chunk of chunks) await writer.append(chunk);
    await writer.commit();
  } finally {
    writer.discard();
  }
}

/** One blob's answer in a batch, where its failure must not fail the others. */
export function answerOf<T>(work: Promise<T>): Promise<T | StatusError> {
  return work.catch((cause: unknown) => StatusError.from(cause));
}
