import { StatusError, invalidArgument } from '../../../base/status-error.js';
import type { ObjectContent } from '../object-store.js';

/** Above S3's least, 5 MiB, and a multiple of the 256 KiB that GCS asks for. */
const PART_BYTES = 8 * 1024 * 1024;
/** S3's limit, the lowest of the three. */
const MAX_PARTS = 10_000;

export function fitsOnePart({ sizeBytes }: ObjectContent): boolean {
  return sizeBytes <= PART_BYTES;
}

/**
 * Cuts content into parts, in one buffer: each is valid until the next is asked for. The last comes only once the
 * source has ended well, so that an upload can never complete with bytes that then fail their check.
 */
export async function* partsOf({ sizeBytes, bytes }: ObjectContent): AsyncIterable<Buffer> {
  const partBytes = PART_BYTES * Math.ceil(sizeBytes / (PART_BYTES * MAX_PARTS));
  const part = Buffer.allocUnsafe(Math.min(sizeBytes, partBytes));
  let filledBytes = 0;
  let seenBytes = 0;
  try {
    for await (let chunk of bytes instanceof Uint8Array ? [bytes] : bytes) {
      seenBytes += chunk.length;
      if (seenBytes > sizeBytes) break;
      while (chunk.length > 0) {
        if (filledBytes === part.length) {
          yield part;
          filledBytes = 0;
        }
        const piece = chunk.subarray(0, part.length - filledBytes);
        part.set(piece, filledBytes);
        filledBytes += piece.length;
        chunk = chunk.subarray(piece.length);
      }
    }
  } catch (cause) {
    // So that the source's failure is not taken for the network's.
    throw StatusError.from(cause);
  }
  if (seenBytes !== sizeBytes) throw invalidArgument(`the content is not ${sizeBytes} bytes long`);
  yield part.subarray(0, filledBytes);
}

/** The whole of content that fits one part. */
export async function onlyPartOf(content: ObjectContent): Promise<Buffer> {
  let only: Buffer = Buffer.alloc(0);
  for await (const part of partsOf(content)) only = part;
  return only;
}
