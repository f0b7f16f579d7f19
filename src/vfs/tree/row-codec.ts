import { dataLoss } from '../../base/status-error.js';
import { Digest } from '../../reapi/digest.js';
import { type ByteString, bytesToText, textToBytes } from '../byte-string.js';

/** Node ids and cookies have 48 bits: nine years at a million a second. */
export const ID_BYTES = 6;

/** Builds a key, a row or a journal record in one reused buffer. Big-endian, so that keys sort by number. */
export class RowWriter {
  private buffer = Buffer.allocUnsafeSlow(4096);
  private length = 0;

  reset(): this {
    this.length = 0;
    return this;
  }

  /** Valid until the next `reset`. */
  get bytes(): Buffer {
    return this.buffer.subarray(0, this.length);
  }

  byte(value: number): this {
    this.length = this.room(1).writeUInt8(value, this.length);
    return this;
  }

  uint32(value: number): this {
    this.length = this.room(4).writeUInt32BE(value, this.length);
    return this;
  }

  id(value: number): this {
    this.length = this.room(ID_BYTES).writeUIntBE(value, this.length, ID_BYTES);
    return this;
  }

  number(value: number): this {
    this.length = this.room(8).writeDoubleBE(value, this.length);
    return this;
  }

  digest(value: Digest): this {
    this.length = value.writeTo(this.room(value.storedLength), this.length);
    return this;
  }

  /** With no length in front, so it has to come last. */
  tail(value: ByteString): this {
    this.length += this.room(value.length).write(value, this.length, 'latin1');
    return this;
  }

  byteString(value: ByteString): this {
    this.length = this.room(2).writeUInt16BE(value.length, this.length);
    return this.tail(value);
  }

  text(value: string): this {
    return this.byteString(textToBytes(value));
  }

  private room(bytes: number): Buffer {
    if (this.length + bytes > this.buffer.length) {
      const larger = Buffer.allocUnsafeSlow(2 * (this.length + bytes));
      this.buffer.copy(larger, 0, 0, this.length);
      this.buffer = larger;
    }
    return this.buffer;
  }
}

/** Reads what a RowWriter wrote. A row that ends early is DATA_LOSS. */
export class RowReader {
  private position = 0;

  constructor(private readonly buffer: Buffer) {}

  get isAtEnd(): boolean {
    return this.position >= this.buffer.length;
  }

  byte(): number {
    return this.buffer.readUInt8(this.take(1));
  }

  uint32(): number {
    return this.buffer.readUInt32BE(this.take(4));
  }

  id(): number {
    return this.buffer.readUIntBE(this.take(ID_BYTES), ID_BYTES);
  }

  number(): number {
    return this.buffer.readDoubleBE(this.take(8));
  }

  digest(): Digest {
    const digest = Digest.readFrom(this.buffer, this.position);
    this.take(digest.storedLength);
    return digest;
  }

  tail(): ByteString {
    return this.buffer.toString('latin1', this.take(this.buffer.length - this.position), this.position);
  }

  byteString(): ByteString {
    const length = this.buffer.readUInt16BE(this.take(2));
    return this.buffer.toString('latin1', this.take(length), this.position);
  }

  text(): string {
    return bytesToText(this.byteString());
  }

  private take(bytes: number): number {
    const start = this.position;
    this.position += bytes;
    if (this.position > this.buffer.length) throw dataLoss('a row of the file tree is cut short');
    return start;
  }
}
