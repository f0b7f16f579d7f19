// bazel-remote's compressed blob: a skippable zstd frame with a table of offsets, then one frame for each MiB.
import { Code, dataLoss, hasCode } from '../../base/status-error.js';
import { Zstd } from '../../reapi/zstd.js';
import type { ObjectContent } from './object-store.js';

const MAGIC = 0x184d2a50;
/** Magic, frame length, plain size, compression, chunk size and the number of offsets. */
const FIXED_BYTES = 29;
const CHUNK_BYTES = 1024 * 1024;
const IDENTITY = 0;
const ZSTANDARD = 1;
/** Enough for a blob of 2 TiB. */
const MAX_OFFSETS = 2 ** 21;
/** The table comes first, so a blob is compressed in memory. A larger one streams in frames of known size. */
const MAX_COMPRESSED_BYTES = 8 * CHUNK_BYTES;
const RAW_FRAME_HEADER_BYTES = 9;
const BLOCK_HEADER_BYTES = 3;
const BLOCK_BYTES = 128 * 1024;

type Chunks = AsyncIterable<Uint8Array>;

export interface CasHeader {
  /** Of the plain blob. */
  readonly sizeBytes: number;
  readonly isCompressed: boolean;
  readonly chunkBytes: number;
  /** Where each chunk starts in the object, and then where the object ends. */
  readonly offsets: readonly number[];
}

/** Takes exact lengths off the front of a stream. */
export class ByteReader {
  private readonly source: AsyncIterator<Uint8Array>;
  private held: Uint8Array = new Uint8Array();

  constructor(chunks: Chunks) {
    this.source = chunks[Symbol.asyncIterator]();
  }

  async take(lengthBytes: number): Promise<Buffer> {
    const parts: Uint8Array[] = [];
    for (let leftBytes = lengthBytes; leftBytes > 0;) {
      if (this.held.length === 0) {
        const next = await this.source.next();
        if (next.done) throw dataLoss('the object is cut short');
        this.held = next.value;
      }
      const part = this.held.subarray(0, leftBytes);
      this.held = this.held.subarray(part.length);
      leftBytes -= part.length;
      parts.push(part);
    }
    return Buffer.concat(parts);
  }

  async *rest(): Chunks {
    if (this.held.length > 0) yield this.held;
    for (let next = await this.source.next(); !next.done; next = await this.source.next()) yield next.value;
  }

  async close(): Promise<void> {
    await this.source.return?.();
  }
}

export async function readHeader(reader: ByteReader): Promise<CasHeader> {
  const malformed = (): Error => dataLoss('the object has no valid cas.v2 header');
  const fixed = await reader.take(FIXED_BYTES);
  const sizeBytes = Number(fixed.readBigInt64LE(8));
  const compression = fixed.readUInt8(16);
  const chunkBytes = fixed.readUInt32LE(17);
  const count = Number(fixed.readBigInt64LE(21));
  if (fixed.readUInt32LE(0) !== MAGIC || fixed.readUInt32LE(4) !== FIXED_BYTES - 8 + count * 8)
    throw malformed();
  if (count < 2 || count > MAX_OFFSETS || sizeBytes < 0 || !Number.isSafeInteger(sizeBytes))
    throw malformed();
  const table = await reader.take(count * 8);
  if (compression === IDENTITY) return { sizeBytes, isCompressed: false, chunkBytes, offsets: [] };

  const offsets = Array.from({ length: count }, (_, index) => Number(table.readBigInt64LE(index * 8)));
  const rises = offsets.every((offset, index) => offset > (offsets[index - 1] ?? 0));
  if (compression !== ZSTANDARD || !rises || count !== Math.ceil(sizeBytes / chunkBytes) + 1)
    throw malformed();
  return { sizeBytes, isCompressed: true, chunkBytes, offsets };
}

/** The plain bytes of whole chunks, which hold `sizeBytes`. */
export async function* decodeChunks(header: CasHeader, chunks: Chunks, sizeBytes: number): Chunks {
  if (!header.isCompressed) {
    yield* chunks;
    return;
  }
  const zstd = Zstd.named('zstd');
  try {
    yield* zstd.decompress(chunks, sizeBytes);
  } catch (error) {
    throw hasCode(error, Code.INVALID_ARGUMENT) ? dataLoss(error.message) : error;
  }
}

/** `chunks` hold `sizeBytes`, which is not 0. */
export async function encodeCasV2(sizeBytes: number, chunks: Chunks): Promise<ObjectContent> {
  const lengths = Array.from({ length: Math.ceil(sizeBytes / CHUNK_BYTES) }, (_, index) =>
    Math.min(CHUNK_BYTES, sizeBytes - index * CHUNK_BYTES),
  );
  if (sizeBytes > MAX_COMPRESSED_BYTES) {
    const frameLengths = lengths.map(rawFrameLength);
    const header = encodeHeader(sizeBytes, frameLengths);
    const bytes = (async function* (): Chunks {
      yield header;
      for await (const chunk of cut(chunks, lengths)) yield rawFrame(chunk);
    })();
    return { sizeBytes: frameLengths.reduce((sum, length) => sum + length, header.length), bytes };
  }
  const frames: Uint8Array[] = [];
  for await (const chunk of cut(chunks, lengths)) {
    frames.push((await Zstd.available()?.shrink(chunk)) ?? rawFrame(chunk));
  }
  const frameLengths = frames.map((frame) => frame.length);
  const bytes = Buffer.concat([encodeHeader(sizeBytes, frameLengths), ...frames]);
  return { sizeBytes: bytes.length, bytes };
}

async function* cut(chunks: Chunks, lengths: readonly number[]): Chunks {
  const reader = new ByteReader(chunks);
  try {
    for (const length of lengths) yield await reader.take(length);
  } finally {
    await reader.close();
  }
}

function encodeHeader(sizeBytes: number, frameLengths: readonly number[]): Buffer {
  const count = frameLengths.length + 1;
  const header = Buffer.alloc(FIXED_BYTES + count * 8);
  header.writeUInt32LE(MAGIC, 0);
  header.writeUInt32LE(header.length - 8, 4);
  header.writeBigInt64LE(BigInt(sizeBytes), 8);
  header.writeUInt8(ZSTANDARD, 16);
  header.writeUInt32LE(CHUNK_BYTES, 17);
  header.writeBigInt64LE(BigInt(count), 21);
  let offset = header.length;
  for (const [index, length] of [0, ...frameLengths].entries()) {
    header.writeBigInt64LE(BigInt((offset += length)), FIXED_BYTES + index * 8);
  }
  return header;
}

function rawFrameLength(plainBytes: number): number {
  return RAW_FRAME_HEADER_BYTES + Math.ceil(plainBytes / BLOCK_BYTES) * BLOCK_HEADER_BYTES + plainBytes;
}

/** A zstd frame of raw blocks (RFC 8878): one segment, with its size in four bytes. */
function rawFrame(plain: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(rawFrameLength(plain.length));
  frame.writeUInt32LE(0xfd2fb528, 0);
  frame.writeUInt8(0xa0, 4);
  let position = frame.writeUInt32LE(plain.length, 5);
  for (let start = 0; start < plain.length; start += BLOCK_BYTES) {
    const block = plain.subarray(start, start + BLOCK_BYTES);
    const isLast = start + block.length === plain.length;
    position = frame.writeUIntLE((block.length << 3) | Number(isLast), position, BLOCK_HEADER_BYTES);
    frame.set(block, position);
    position += block.length;
  }
  return frame;
}
