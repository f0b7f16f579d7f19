import { Code, hasCode, invalidArgument } from '../base/status-error.js';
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

export class FileBlob implements OpenBlob {
  constructor(
    readonly digest: Digest,
    private readonly file: SharedFile,
    private readonly onDamage: () => void,
  ) {}

  readSync(target: Uint8Array, position: number): number {
    const lengthBytes = readableBytes(target, position, this.digest.sizeBytes);
    try {
      this.file.readSync(target, lengthBytes, position);
    } catch (error) {
      this.fail(error);
    }
    return lengthBytes;
  }

  async read(target: Uint8Array, position: number): Promise<number> {
    const lengthBytes = readableBytes(target, position, this.digest.sizeBytes);
    await this.file.read(target, lengthBytes, position).catch((error: unknown) => this.fail(error));
    return lengthBytes;
  }

  close(): void {
    this.file.close();
  }

  private fail(error: unknown): never {
    if (!hasCode(error, Code.DATA_LOSS)) throw error;
    this.onDamage();
    throw error.during(`reading blob ${this.digest.toString()}`);
  }
}
