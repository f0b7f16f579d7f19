import type { Owner, Timestamp } from '../../vfs/attributes.js';
import type { ByteString } from '../../vfs/byte-string.js';
import { fsError } from '../../vfs/fs-error.js';
import { IN_HEADER_BYTES } from './protocol.js';

const TWO_TO_32 = 2 ** 32;

/** A view of the request that was read last. Offsets count from the end of its header. */
export class Request {
  /** With the header. */
  length = 0;

  constructor(readonly buffer: Buffer) {}

  get opcode(): number {
    return this.buffer.readUInt32LE(4);
  }

  get unique(): bigint {
    return this.buffer.readBigUInt64LE(8);
  }

  get nodeId(): number {
    return this.buffer.readUInt32LE(16) + this.buffer.readUInt32LE(20) * TWO_TO_32;
  }

  get owner(): Owner {
    return { uid: this.buffer.readUInt32LE(24), gid: this.buffer.readUInt32LE(28) };
  }

  /** The thread that asks. Zero when it is in a namespace that we cannot see. */
  get pid(): number {
    return this.buffer.readUInt32LE(32);
  }

  /** One that stays valid when the next request is read. */
  copy(): Request {
    return Object.assign(new Request(Buffer.from(this.buffer.subarray(0, this.length))), {
      length: this.length,
    });
  }

  uint32(offset: number): number {
    return this.buffer.readUInt32LE(this.at(offset, 4));
  }

  /** Exact up to 2^53. */
  uint64(offset: number): number {
    return this.uint32(offset) + this.uint32(offset + 4) * TWO_TO_32;
  }

  /** The `unique` of another request. */
  uniqueAt(offset: number): bigint {
    return this.buffer.readBigUInt64LE(this.at(offset, 8));
  }

  time(secondsOffset: number, nanosOffset: number): Timestamp {
    const seconds = this.uint32(secondsOffset) + (this.uint32(secondsOffset + 4) | 0) * TWO_TO_32;
    return { seconds, nanos: this.uint32(nanosOffset) };
  }

  /** Up to the next NUL. */
  name(offset: number): ByteString {
    const start = this.at(offset, 1);
    const end = this.buffer.indexOf(0, start);
    if (end < 0 || end >= this.length) throw fsError('EINVAL');
    return this.buffer.toString('latin1', start, end);
  }

  /** Valid until the next request is read. */
  bytes(offset: number, length: number): Buffer {
    const start = this.at(offset, length);
    return this.buffer.subarray(start, start + length);
  }

  private at(offset: number, bytes: number): number {
    if (IN_HEADER_BYTES + offset + bytes > this.length) throw fsError('EINVAL');
    return IN_HEADER_BYTES + offset;
  }
}
