import { dataLoss } from '../../base/status-error.js';
import { Digest } from '../../reapi/digest.js';
import { type ByteString, bytesToText, textToBytes } from '../byte-string.js';

/** Node ids and cookies have 48 bits: nine years at a million a second. */
const ID_BYTES = 6;

const TWO_TO_32 = 2 ** 32;
/** Up to here, a loop copies a string faster than a call into Node does. */
const SHORT_STRING = 48;
const MAX_KEPT_VIEW_BYTES = 512;

/**
 * Builds a key, a row or a journal record in one reused buffer. Big-endian, so that keys sort by number. It avoids
 * Buffer's methods, whose checks and allocations were a sixth of the time to stage a file.
 */
export class RowWriter {
  private buffer = Buffer.allocUnsafeSlow(4096);
  private view = new DataView(this.buffer.buffer);
  /** The buffer's beginnings, by length. */
  private starts = new Array<Buffer | undefined>(MAX_KEPT_VIEW_BYTES);
  private length = 0;

  reset(): this {
    this.length = 0;
    return this;
  }

  /** Valid until the next `reset`. */
  get bytes(): Buffer {
    if (this.length >= MAX_KEPT_VIEW_BYTES) return this.buffer.subarray(0, this.length);
    return (this.starts[this.length] ??= this.buffer.subarray(0, this.length));
  }

  byte(value: number): this {
    const at = this.take(1);
    this.view.setUint8(at, value);
    return this;
  }

  uint32(value: number): this {
    const at = this.take(4);
    this.view.setUint32(at, value);
    return this;
  }

  id(value: number): this {
    if (!(value >= 0 && value < 2 ** (8 * ID_BYTES))) throw new RangeError(`${value} is not an id`);
    const at = this.take(ID_BYTES);
    this.view.setUint16(at, value / TWO_TO_32);
    this.view.setUint32(at + 2, value);
    return this;
  }

  number(value: number): this {
    const at = this.take(8);
    this.view.setFloat64(at, value);
    return this;
  }

  digest(value: Digest): this {
    const at = this.take(value.storedLength);
    value.writeTo(this.buffer, at);
    return this;
  }

  /** With no length in front, so it has to come last. */
  tail(value: ByteString): this {
    const at = this.take(value.length);
    const { buffer } = this;
    if (value.length > SHORT_STRING) buffer.write(value, at, 'latin1');
    else for (let index = 0; index < value.length; index++) buffer[at + index] = value.charCodeAt(index);
    return this;
  }

  byteString(value: ByteString): this {
    if (value.length > 0xffff) throw new RangeError(`a string of ${value.length} bytes does not fit a row`);
    const at = this.take(2);
    this.view.setUint16(at, value.length);
    return this.tail(value);
  }

  text(value: string): this {
    return this.byteString(textToBytes(value));
  }

  /** Returns where the bytes go. It may replace the buffer. */
  private take(bytes: number): number {
    const start = this.length;
    this.length += bytes;
    if (this.length > this.buffer.length) this.grow();
    return start;
  }

  private grow(): void {
    const larger = Buffer.allocUnsafeSlow(2 * this.length);
    this.buffer.copy(larger);
    this.buffer = larger;
    this.view = new DataView(larger.buffer);
    this.starts.fill(undefined);
  }
}

/** Row after row names the same route, and they can share its string. */
let lastText = { bytes: '', text: '' };

/** Reads what a RowWriter wrote. A row that ends early is DATA_LOSS. */
export class RowReader {
  private position = 0;
  private readonly length: number;

  constructor(private readonly buffer: Buffer) {
    this.length = buffer.length;
  }

  get isAtEnd(): boolean {
    return this.position >= this.length;
  }

  byte(): number {
    return this.buffer[this.take(1)] ?? 0;
  }

  uint32(): number {
    return this.uint16() * 0x10000 + this.uint16();
  }

  id(): number {
    return this.uint16() * TWO_TO_32 + this.uint32();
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
    return this.buffer.toString('latin1', this.take(this.length - this.position), this.position);
  }

  byteString(): ByteString {
    const length = this.uint16();
    return this.buffer.toString('latin1', this.take(length), this.position);
  }

  text(): string {
    const length = this.uint16();
    const start = this.take(length);
    if (!this.holdsAt(start, length, lastText.bytes)) {
      const bytes = this.buffer.toString('latin1', start, this.position);
      lastText = { bytes, text: bytesToText(bytes) };
    }
    return lastText.text;
  }

  private uint16(): number {
    const at = this.take(2);
    return ((this.buffer[at] ?? 0) << 8) | (this.buffer[at + 1] ?? 0);
  }

  private holdsAt(start: number, length: number, bytes: ByteString): boolean {
    if (length !== bytes.length) return false;
    for (let index = 0; index < length; index++) {
      if (this.buffer[start + index] !== bytes.charCodeAt(index)) return false;
    }
    return true;
  }

  private take(bytes: number): number {
    const start = this.position;
    this.position += bytes;
    if (this.position > this.length) throw dataLoss('a row of the file tree is cut short');
    return start;
  }
}
