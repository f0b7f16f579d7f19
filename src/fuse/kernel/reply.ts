import type { Attributes } from '../../vfs/attributes.js';
import { type ByteString, MAX_NAME_BYTES } from '../../vfs/byte-string.js';
import { OUT_HEADER_BYTES } from './protocol.js';

const TWO_TO_32 = 2 ** 32;
/** A year. Whatever changes behind the kernel is invalidated, so nothing has to expire. */
const VALID_SECONDS = 365 * 24 * 3600;
const SHORT_LIFE_SECONDS = 1;
const BLOCK_BYTES = 4096;
/** Programs size their buffers by it, and each write is a round trip. */
const PREFERRED_IO_BYTES = 128 * 1024;
const ENTRY_OUT_BYTES = 128;
const DIRENT_BYTES = 24;

export const MAX_BODY_BYTES = 256 * 1024;
export const MAX_LISTED_ENTRY_BYTES = ENTRY_OUT_BYTES + DIRENT_BYTES + MAX_NAME_BYTES + 1;

/** Builds one reply after another in the same buffer. */
export class Reply {
  private readonly buffer = Buffer.allocUnsafeSlow(OUT_HEADER_BYTES + MAX_BODY_BYTES);
  private readonly view = new DataView(this.buffer.buffer);
  private end = OUT_HEADER_BYTES;
  private attachment: Uint8Array | undefined;

  get bodyBytes(): number {
    return this.end - OUT_HEADER_BYTES;
  }

  reset(): this {
    this.end = OUT_HEADER_BYTES;
    this.attachment = undefined;
    return this;
  }

  /** What to write, in one call. For a notification, `unique` is zero and `error` is its code. */
  finish(unique: bigint, error: number): Uint8Array[] {
    this.view.setUint32(0, this.end + (this.attachment?.length ?? 0), true);
    this.view.setInt32(4, error, true);
    this.view.setBigUint64(8, unique, true);
    const head = this.buffer.subarray(0, this.end);
    return this.attachment ? [head, this.attachment] : [head];
  }

  uint16(value: number): this {
    this.view.setUint16(this.end, value, true);
    this.end += 2;
    return this;
  }

  uint32(value: number): this {
    this.view.setUint32(this.end, value, true);
    this.end += 4;
    return this;
  }

  /** Negative values too. */
  uint64(value: number): this {
    const high = Math.floor(value / TWO_TO_32);
    return this.uint32(value - high * TWO_TO_32).uint32(high);
  }

  zeros(count: number): this {
    this.buffer.fill(0, this.end, this.end + count);
    this.end += count;
    return this;
  }

  byteString(value: ByteString): this {
    this.end += this.buffer.write(value, this.end, 'latin1');
    return this;
  }

  /** Ends the reply with bytes that are not copied. */
  attach(bytes: Uint8Array): this {
    this.attachment = bytes;
    return this;
  }

  /** `fuse_attr_out`. */
  attributes(attributes: Attributes): this {
    return this.uint64(attributes.isVolatile ? 0 : validSecondsOf(attributes))
      .uint64(0)
      .attr(attributes);
  }

  /** `fuse_entry_out`. Ids are never reused, so the generation is always zero. */
  entry(attributes: Attributes): this {
    this.uint64(attributes.id).uint64(0).uint64(validSecondsOf(attributes));
    return this.attributes(attributes);
  }

  /** An entry with node zero, by which the kernel remembers that a name is absent. */
  absentEntry(): this {
    return this.uint64(0)
      .uint64(0)
      .uint64(VALID_SECONDS)
      .zeros(ENTRY_OUT_BYTES - 24);
  }

  /** `fuse_dirent`, which follows an entry in a READDIRPLUS. */
  dirent(id: number, cookie: number, mode: number, name: ByteString): this {
    this.uint64(id).uint64(cookie).uint32(name.length);
    this.uint32(mode >> 12).byteString(name);
    return this.zeros(-name.length & 7);
  }

  private attr(node: Attributes): this {
    const allocatedBytes = node.allocatedBytes ?? Math.ceil(node.sizeBytes / BLOCK_BYTES) * BLOCK_BYTES;
    this.uint64(node.id)
      .uint64(node.sizeBytes)
      .uint64(allocatedBytes / 512);
    this.uint64(node.atime.seconds).uint64(node.mtime.seconds).uint64(node.ctime.seconds);
    this.uint32(node.atime.nanos).uint32(node.mtime.nanos).uint32(node.ctime.nanos);
    this.uint32(node.mode).uint32(node.links).uint32(node.uid).uint32(node.gid).uint32(node.device);
    return this.uint32(PREFERRED_IO_BYTES).uint32(0);
  }
}

function validSecondsOf({ isShortLived }: Attributes): number {
  return isShortLived ? SHORT_LIFE_SECONDS : VALID_SECONDS;
}
