import { StatusError, failedPrecondition, invalidArgument } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import { StreamHasher } from '../reapi/stream-hasher.js';
import type { BlobWriter, OpenBlob } from './blob-store.js';
import { MemoryBlob, readableBytes } from './open-blobs.js';
import type { SharedFile } from './shared-file.js';
import { WriteBehind } from './write-behind.js';

export function checkSize(digest: Digest, sizeBytes: number): void {
  if (sizeBytes === digest.sizeBytes) return;
  throw invalidArgument(`got ${sizeBytes} bytes for blob ${digest.toString()}, which has another size`);
}

export function checkHash(digest: Digest, hash: string): void {
  if (hash === digest.hash) return;
  throw invalidArgument(`the bytes given for blob ${digest.toString()} have the hash ${hash}`);
}

/** What a writer needs from the store. */
export interface WriteTarget {
  /** Makes the verified blob visible. */
  publish(): Promise<void>;
  /** Called once, at the end: gives back the room, and whatever was not published. */
  release(): void;
  offerRoom(reclaim: () => void): () => void;
}

/** The life of a writer. Any failure ends it. */
abstract class Writer implements BlobWriter {
  writtenBytes = 0;
  protected state: 'open' | 'committing' | 'committed' | 'discarded' = 'open';

  constructor(
    protected readonly digest: Digest,
    private readonly target: WriteTarget,
  ) {}

  abstract readBack(target: Uint8Array, position: number): Promise<number>;
  protected abstract write(chunk: Uint8Array): Promise<unknown> | void;
  protected abstract hash(): Promise<string> | string;
  protected dispose(): void {}

  async append(chunk: Uint8Array): Promise<void> {
    this.checkOpen();
    try {
      const sizeBytes = this.writtenBytes + chunk.length;
      if (sizeBytes > this.digest.sizeBytes) checkSize(this.digest, sizeBytes);
      await this.write(chunk);
      this.writtenBytes = sizeBytes;
    } catch (cause) {
      this.discard();
      throw StatusError.from(cause);
    }
  }

  async commit(): Promise<void> {
    this.checkOpen();
    this.state = 'committing';
    try {
      checkSize(this.digest, this.writtenBytes);
      checkHash(this.digest, await this.hash());
      await this.target.publish();
    } catch (cause) {
      this.end('discarded');
      throw StatusError.from(cause);
    }
    this.end('committed');
  }

  offerRoom(reclaim: () => void): () => void {
    return this.target.offerRoom(reclaim);
  }

  discard(): void {
    if (this.state === 'open') this.end('discarded');
  }

  private end(state: 'committed' | 'discarded'): void {
    this.state = state;
    this.dispose();
    this.target.release();
  }

  private checkOpen(): void {
    if (this.state === 'open') return;
    throw failedPrecondition(`the write of blob ${this.digest.toString()} is ${this.state}`);
  }
}

export class MemoryWriter extends Writer {
  /** Fills `bytes`, which has the blob's size. */
  constructor(
    digest: Digest,
    target: WriteTarget,
    private readonly bytes: Buffer,
  ) {
    super(digest, target);
  }

  readBack(target: Uint8Array, position: number): Promise<number> {
    return new MemoryBlob(this.digest, this.bytes.subarray(0, this.writtenBytes)).read(target, position);
  }

  protected write(chunk: Uint8Array): void {
    this.bytes.set(chunk, this.writtenBytes);
  }

  protected hash(): string {
    return this.digest.fn.hash(this.bytes);
  }
}

export class FileWriter extends Writer {
  private readonly hasher = new StreamHasher(this.digest.fn, this.digest.sizeBytes);
  private readonly output: WriteBehind;

  constructor(
    digest: Digest,
    target: WriteTarget,
    private readonly file: SharedFile,
    private readonly openStored: () => OpenBlob | undefined,
  ) {
    super(digest, target);
    this.output = new WriteBehind(file);
  }

  async readBack(target: Uint8Array, position: number): Promise<number> {
    const lengthBytes = readableBytes(target, position, this.writtenBytes);
    await this.output.reach(position + lengthBytes);
    const stored = this.state === 'committed' ? this.openStored() : undefined;
    if (stored) return stored.read(target, position).finally(() => stored.close());
    await this.file.read(target, lengthBytes, position);
    return lengthBytes;
  }

  protected write(chunk: Uint8Array): Promise<unknown> {
    return Promise.all([this.output.append(chunk), this.hasher.update(chunk)]);
  }

  protected async hash(): Promise<string> {
    const [hash] = await Promise.all([this.hasher.digest(), this.output.reach(this.writtenBytes)]);
    return hash;
  }

  protected override dispose(): void {
    this.hasher.discard();
    this.file.close();
  }
}
