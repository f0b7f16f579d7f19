const PLACES = ['inline', 'unsynced', 'synced'] as const;
const NUMBER_BYTES = 6;
const SEAL_AT = 1 + 2 * NUMBER_BYTES;
const SEAL_BYTES = 4;
const PAGE_BYTES = 4096;
/** A blob's rows in the index and the recency queue, in pages that are about half full. */
export const ROW_BYTES = 256;
export const MAX_INLINE_BYTES = 16 * 1024;

/** What the index holds for a digest. */
export interface BlobRow {
  /** In LMDB, or in a file that a sync has or has not yet covered. */
  readonly place: (typeof PLACES)[number];
  /** Names the bytes: their key in LMDB, or their file. */
  readonly id: number;
  /** The position in the recency queue. Higher is newer. */
  readonly sequence: number;
  /** See seal.ts. Without one, the blob is hashed before it is used. */
  readonly seal: number | undefined;
}

export function encodeRow(row: BlobRow): Buffer {
  const bytes = Buffer.allocUnsafe(SEAL_AT + (row.seal === undefined ? 0 : SEAL_BYTES));
  bytes[0] = PLACES.indexOf(row.place);
  bytes.writeUIntBE(row.id, 1, NUMBER_BYTES);
  bytes.writeUIntBE(row.sequence, 1 + NUMBER_BYTES, NUMBER_BYTES);
  if (row.seal !== undefined) bytes.writeUInt32BE(row.seal, SEAL_AT);
  return bytes;
}

export function decodeRow(bytes: Buffer): BlobRow {
  return {
    place: PLACES[bytes.readUInt8(0)] ?? 'unsynced',
    id: bytes.readUIntBE(1, NUMBER_BYTES),
    sequence: bytes.readUIntBE(1 + NUMBER_BYTES, NUMBER_BYTES),
    seal: bytes.length >= SEAL_AT + SEAL_BYTES ? bytes.readUInt32BE(SEAL_AT) : undefined,
  };
}

/** Keys that sort as their numbers do. */
export function numberKey(value: number): Buffer {
  const key = Buffer.allocUnsafe(NUMBER_BYTES);
  key.writeUIntBE(value, 0, NUMBER_BYTES);
  return key;
}

export function keyNumber(key: Buffer): number {
  return key.readUIntBE(0, NUMBER_BYTES);
}

export function fileCostBytes(sizeBytes: number): number {
  return Math.ceil(sizeBytes / PAGE_BYTES) * PAGE_BYTES;
}

/** An estimate. A value of over half a page gets pages of its own, with a header in front. */
export function inlineCostBytes(sizeBytes: number): number {
  return ROW_BYTES + (sizeBytes < 2000 ? Math.ceil(sizeBytes * 1.5) : fileCostBytes(sizeBytes + 24));
}
