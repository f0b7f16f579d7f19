import { createHash } from 'node:crypto';
import { createRequire } from 'node:module';
import type * as Blake from '@napi-rs/blake-hash';
import { invalidArgument } from '../base/status-error.js';
import { Sha256TreeHasher } from './sha256-tree.js';

/** Hashes one blob, chunk by chunk, on the calling thread. */
export interface Hasher {
  update(chunk: Uint8Array): unknown;
  digest(encoding: 'hex'): string;
}

const LOWER_CASE_HEX = /^[0-9a-f]*$/;

let blake: typeof Blake | undefined;

/** The library is native, and is loaded only for those who use BLAKE3. */
function createBlake3Hasher(): Hasher {
  blake ??= createRequire(import.meta.url)('@napi-rs/blake-hash') as typeof Blake;
  const hasher = new blake.Blake3Hasher();
  return {
    update: (chunk) => hasher.update(Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)),
    digest: (encoding) => hasher.digest(encoding),
  };
}

export class DigestFunction {
  static readonly SHA256 = new DigestFunction(1, 'sha256', 32, true, () => createHash('sha256'));

  static readonly all: readonly DigestFunction[] = [
    DigestFunction.SHA256,
    new DigestFunction(2, 'sha1', 20, true, () => createHash('sha1')),
    new DigestFunction(3, 'md5', 16, true, () => createHash('md5')),
    new DigestFunction(5, 'sha384', 48, true, () => createHash('sha384')),
    new DigestFunction(6, 'sha512', 64, true, () => createHash('sha512')),
    new DigestFunction(8, 'sha256tree', 32, false, () => new Sha256TreeHasher()),
    new DigestFunction(9, 'blake3', 32, false, createBlake3Hasher),
    new DigestFunction(10, 'gitsha1', 20, false, (sizeBytes) =>
      createHash('sha1').update(`blob ${sizeBytes}\0`),
    ),
  ];

  private knownEmptyHash: string | undefined;

  private constructor(
    /** Its `DigestFunction.Value` on the wire, and its tag in the store. */
    readonly id: number,
    /** As resource names and the mount spell it. */
    readonly name: string,
    readonly hashBytes: number,
    /** Whether the length of a hash implies this function, so that resource names leave it out. */
    readonly isImplied: boolean,
    /** Some functions hash the blob's size ahead of its bytes. */
    readonly createHasher: (sizeBytes: number) => Hasher,
  ) {}

  static byName(name: string): DigestFunction | undefined {
    return DigestFunction.all.find((fn) => fn.name === name);
  }

  static byId(id: number): DigestFunction {
    const found = DigestFunction.all.find((fn) => fn.id === id);
    if (found) return found;
    const supported = DigestFunction.all.map((fn) => fn.name).join(', ');
    throw invalidArgument(`digest function ${id} is not supported; use one of ${supported}`);
  }

  static impliedBy(hash: string): DigestFunction | undefined {
    return DigestFunction.all.find((fn) => fn.isImplied && fn.hashBytes * 2 === hash.length);
  }

  /**
   * The function that a request means: the one in its `digest_function` field, else the one that a hash of it
   * implies. A hash of no known length falls to SHA-256, so that `Digest.parse` names what is wrong with it.
   */
  static ofRequest(id: number | null | undefined, hash: string | null | undefined): DigestFunction {
    if (id) return DigestFunction.byId(id);
    return DigestFunction.impliedBy(hash ?? '') ?? DigestFunction.SHA256;
  }

  get emptyHash(): string {
    return (this.knownEmptyHash ??= this.hash(new Uint8Array()));
  }

  isHash(text: string): boolean {
    return text.length === this.hashBytes * 2 && LOWER_CASE_HEX.test(text);
  }

  /** Blocks the event loop, so it is for messages and small blobs. */
  hash(bytes: Uint8Array): string {
    const hasher = this.createHasher(bytes.length);
    hasher.update(bytes);
    return hasher.digest('hex');
  }
}
