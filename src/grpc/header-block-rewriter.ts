import { REPLACEMENT } from './authority.js';

const AUTHORITY = Buffer.from(':authority');
/** Its place in HPACK's static table. */
const AUTHORITY_INDEX = 1;
const REPLACEMENT_BYTE = REPLACEMENT.charCodeAt(0);

/** What nghttp2 accepts in an authority. */
const IS_LEGAL = Array.from({ length: 256 }, (_, byte) =>
  /[\w!$%&'()*+,\-.:;=@[\]~]/.test(String.fromCharCode(byte)),
);

/** The parts of an HPACK field (RFC 7541, section 6). All but `name` and `value` are integers. */
type Part = 'start' | 'unused-integer' | 'name-index' | 'name-length' | 'name' | 'value-length' | 'value';

/**
 * Walks HPACK a byte at a time, so that a block can be cut anywhere, and overwrites the illegal bytes of a
 * literal `:authority`. Lengths do not change, so both ends' dynamic tables stay in step. It keeps no table
 * itself: a Huffman-coded string, or a name from the dynamic table, passes as it is. Bazel sends neither.
 */
export class HeaderBlockRewriter {
  private part: Part = 'start';
  /** The integer being read, then the bytes left of the string that it measured. */
  private integer = 0;
  /** The weight of the integer's next byte, or 0 before its first. */
  private weight = 0;
  private isHuffman = false;
  private isAuthority = false;

  startBlock(): void {
    this.part = 'start';
    this.weight = 0;
  }

  rewrite(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; at++) {
      const byte = bytes[at] ?? 0;
      if (this.part === 'value' && this.isAuthority && !IS_LEGAL[byte]) bytes[at] = REPLACEMENT_BYTE;
      this.step(byte);
    }
  }

  private step(byte: number): void {
    if (this.part === 'name' || this.part === 'value') {
      if (this.part === 'name') this.isAuthority &&= byte === AUTHORITY[AUTHORITY.length - this.integer];
      if (--this.integer === 0) this.endString();
    } else if (this.weight > 0) {
      this.integer += (byte & 0x7f) * this.weight;
      this.weight *= 0x80;
      if (byte < 0x80) this.endInteger();
    } else if (this.part === 'start') {
      this.startField(byte);
    } else {
      this.isHuffman = byte >= 0x80;
      this.startInteger(this.part, byte, 0x7f);
    }
  }

  private startField(byte: number): void {
    // In order: an indexed field, a literal to index, a table size update, and a literal not to index.
    if (byte & 0x80) this.startInteger('unused-integer', byte, 0x7f);
    else if (byte & 0x40) this.startInteger('name-index', byte, 0x3f);
    else if (byte & 0x20) this.startInteger('unused-integer', byte, 0x1f);
    else this.startInteger('name-index', byte, 0x0f);
  }

  private startInteger(part: Part, byte: number, mask: number): void {
    this.part = part;
    this.integer = byte & mask;
    if (this.integer === mask) this.weight = 1;
    else this.endInteger();
  }

  private endInteger(): void {
    this.weight = 0;
    if (this.part === 'name-index') {
      this.isAuthority = this.integer === AUTHORITY_INDEX;
      this.part = this.integer === 0 ? 'name-length' : 'value-length';
    } else if (this.part === 'name-length') {
      this.isAuthority = this.integer === AUTHORITY.length;
      this.startString('name');
    } else if (this.part === 'value-length') {
      this.startString('value');
    } else {
      this.part = 'start';
    }
  }

  private startString(part: 'name' | 'value'): void {
    this.part = part;
    if (this.isHuffman) this.isAuthority = false;
    if (this.integer === 0) this.endString();
  }

  private endString(): void {
    this.part = this.part === 'name' ? 'value-length' : 'start';
  }
}
