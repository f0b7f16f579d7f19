import { invalidArgument, quote } from '../base/status-error.js';
import { DigestFunction } from './digest-function.js';
import type { re } from './messages.js';

const TWO_TO_32 = 2 ** 32;

/** Names a blob. The size is part of the name: the same hash with another size is another blob. */
export class Digest {
  /** A download looks its blob up a dozen times, and a new string is flattened and hashed at each. */
  #key: string | undefined;

  private constructor(
    readonly fn: DigestFunction,
    readonly hash: string,
    readonly sizeBytes: number,
  ) {}

  static parse(fn: DigestFunction, hash: string, sizeBytes: number): Digest {
    if (!fn.isHash(hash)) {
      throw invalidArgument(
        `${quote(hash)} is not a ${fn.name} hash (${fn.hashBytes * 2} lower-case hex digits)`,
      );
    }
    if (!Number.isSafeInteger(sizeBytes) || sizeBytes < 0)
      throw invalidArgument(`${sizeBytes} is not a blob size`);
    return new Digest(fn, hash, sizeBytes);
  }

  /** Parses a size as names spell it: decimal digits and nothing else. */
  static parseText(fn: DigestFunction, hash: string, size: string): Digest {
    if (!/^\d+$/.test(size)) throw invalidArgument(`${quote(size)} is not a blob size`);
    return Digest.parse(fn, hash, Number(size));
  }

  static fromMessage(fn: DigestFunction, message: re.IDigest | null | undefined): Digest {
    if (!message) throw invalidArgument('a digest is missing');
    return Digest.parse(fn, message.hash ?? '', message.sizeBytes ?? 0);
  }

  static of(fn: DigestFunction, bytes: Uint8Array): Digest {
    return new Digest(fn, fn.hash(bytes), bytes.length);
  }

  static empty(fn: DigestFunction): Digest {
    return new Digest(fn, fn.emptyHash, 0);
  }

  /** Reads what `writeTo` wrote. */
  static readFrom(source: Buffer, offset = 0): Digest {
    const fn = DigestFunction.byId(source.readUInt8(offset));
    const sizeAt = offset + 1 + fn.hashBytes;
    const sizeBytes = source.readUInt32BE(sizeAt) * TWO_TO_32 + source.readUInt32BE(sizeAt + 4);
    return new Digest(fn, source.toString('hex', offset + 1, sizeAt), sizeBytes);
  }

  /** The empty blob exists everywhere, without ever being stored or sent. */
  get isEmpty(): boolean {
    return this.sizeBytes === 0 && this.hash === this.fn.emptyHash;
  }

  /** Equal for equal digests only: for maps and sets. */
  get key(): string {
    return (this.#key ??= `${this.fn.id}-${this.hash}-${this.sizeBytes}`);
  }

  get storedLength(): number {
    return 1 + this.fn.hashBytes + 8;
  }

  /** Writes the stored form (function, raw hash, big-endian size) and returns the offset after it. */
  writeTo(target: Buffer, offset: number): number {
    target[offset] = this.fn.id;
    const sizeAt = offset + 1 + target.write(this.hash, offset + 1, 'hex');
    target.writeUInt32BE(Math.floor(this.sizeBytes / TWO_TO_32), sizeAt);
    return target.writeUInt32BE(this.sizeBytes >>> 0, sizeAt + 4);
  }

  toBytes(): Buffer {
    const bytes = Buffer.allocUnsafe(this.storedLength);
    this.writeTo(bytes, 0);
    return bytes;
  }

  toMessage(): re.IDigest {
    return { hash: this.hash, sizeBytes: this.sizeBytes };
  }

  equals(other: Digest | undefined): boolean {
    return this.fn === other?.fn && this.hash === other.hash && this.sizeBytes === other.sizeBytes;
  }

  /** As resource names spell it: `[FUNCTION/]HASH/SIZE`. */
  toString(): string {
    return `${this.fn.isImplied ? '' : `${this.fn.name}/`}${this.hash}/${this.sizeBytes}`;
  }
}
