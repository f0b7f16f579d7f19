import type { Digest } from '../reapi/digest.js';
import { encode, outputService, outputServiceRev2, pack } from '../reapi/messages.js';

type StatResponse = outputService.BatchStatResponse.IStatResponse;

/** A BatchStatResponse with one entry. Several in a row are one with all their entries. */
export const encodeEntry = (response: StatResponse): Buffer =>
  encode(outputService.BatchStatResponse, { responses: [response] });

export const fileResponse = (digest: Digest): StatResponse => ({
  stat: { file: { locator: pack(outputServiceRev2.FileArtifactLocator, { digest: digest.toMessage() }) } },
});

/** By the lengths of the hash and of the size: the bytes that come before the hash. */
const heads = new Map<number, Buffer>();
/** Field 2, a varint. */
const SIZE_TAG = 2 << 3;

/**
 * Encodes a BatchStatResponse whose entries are encoded already or are files' digests. A file's entry is six messages
 * deep, which took half of a large call's time. But it ends with the hash and the size, and the rest follows from their lengths.
 */
export function encodeStatResponses(entries: readonly (Buffer | Digest)[]): Buffer {
  const lengthOf = (entry: Buffer | Digest): number =>
    entry instanceof Uint8Array ? entry.length : headOf(entry).length + tailBytesOf(entry);
  const bytes = Buffer.allocUnsafe(entries.reduce((sum, entry) => sum + lengthOf(entry), 0));
  let at = 0;
  for (const entry of entries) {
    const head = entry instanceof Uint8Array ? entry : headOf(entry);
    bytes.set(head, at);
    at += head.length;
    if (entry instanceof Uint8Array) continue;
    at += bytes.write(entry.hash, at, 'latin1');
    if (entry.sizeBytes > 0) bytes[at++] = SIZE_TAG;
    for (let rest = entry.sizeBytes; rest > 0; rest = Math.floor(rest / 0x80))
      bytes[at++] = (rest % 0x80) | (rest >= 0x80 ? 0x80 : 0);
  }
  return bytes;
}

function headOf(digest: Digest): Buffer {
  const tailBytes = tailBytesOf(digest);
  const shape = 256 * digest.hash.length + tailBytes;
  let head = heads.get(shape);
  if (!head)
    heads.set(shape, (head = Buffer.from(encodeEntry(fileResponse(digest)).subarray(0, -tailBytes))));
  return head;
}

function tailBytesOf({ hash, sizeBytes }: Digest): number {
  let length = hash.length + (sizeBytes > 0 ? 1 : 0);
  for (let rest = sizeBytes; rest > 0; rest = Math.floor(rest / 0x80)) length++;
  return length;
}
