import { Code, type StatusError, dataLoss, hasCode, invalidArgument } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import type { OpenBlob } from './blob-store.js';
import type { SharedFile } from './shared-file.js';

/** How much of `target` a read at `position` fills. */
export function readableBytes(target: Uint8Array, position: number, sizeBytes: number): number {
  if (!Number.isSafeInteger(position) || position < 0) throw invalidArgument(`${position} is not an offset`);
  return Math.max(0, Math.min(target.length, sizeBytes - position));
}

export class MemoryBlob implements OpenBlob {
  constructor(
    readonly digest: Digest,
    private readonly bytes: Uint8Array,
  ) {}

  readSync(target: Uint8Array, position: number): number {
    const lengthBytes = readableBytes(target, position, this.bytes.length);
    target.set(this.bytes.subarray(position, position + lengthBytes));
    return lengthBytes;
  }

  async read(target: Uint8Array, position: number): Promise<number> {
    return this.readSync(target, position);
  }

  close(): void {}
}

export interface FileWatch {
  /** Asked after each read: the kernel dates a write before it copies the bytes. */
  readonly isUnchanged: () => boolean;
  readonly onDamage: () => void;
}

export class FileBlob implements OpenBlob {
  constructor(
    readonly digest: Digest,
    private readonly file: SharedFile,
    private readonly watch: FileWatch,
  ) {}

  readSync(target: Uint8Array, position: number): number {
    const lengthBytes = readableBytes(target, position, this.digest.sizeBytes);
    try {
      this.file.readSync(target, lengthBytes, position);
    } catch (error) {
      this.fail(error);
    }
    if (!this.watch.isUnchanged()) throw this.changed();
    return lengthBytes;
  }

  async read(target: Uint8Array, position: number): Promise<number> {
    const lengthBytes = readableBytes(target, position, this.digest.sizeBytes);
    const isUnchanged = await this.file
      .read(target, lengthBytes, position, this.watch.isUnchanged)
      .catch((error: unknown) => this.fail(error));
    if (!isUnchanged) throw this.changed();
    return lengthBytes;
  }

  close(): void {
    this.file.close();
  }

  /** Whoever opens it next finds out whether its bytes are still right. */
  private changed(): StatusError {
    return dataLoss(`the file of blob ${this.digest.toString()} changed while it was read`);
  }

  private fail(error: unknown): never {
    if (!hasCode(error, Code.DATA_LOSS)) throw error;
    this.watch.onDamage();
    throw error.during(`reading blob ${this.digest.toString()}`);
  }
}
