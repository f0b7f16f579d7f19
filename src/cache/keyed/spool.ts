import { createReadStream } from 'node:fs';
import { type FileHandle, mkdir, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { StatusError, resourceExhausted } from '../../base/status-error.js';
import type { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { MAX_LOOP_HASH_BYTES, StreamHasher } from '../../reapi/stream-hasher.js';
import { CHUNK_BYTES } from '../blob-chunks.js';

/** A whole upload: in memory if it is small, else in a file. */
export type Spooled = { readonly digest: Digest } & ({ readonly bytes: Buffer } | { readonly path: string });

export async function* chunksOfSpooled(spooled: Spooled): AsyncIterable<Uint8Array> {
  if ('bytes' in spooled) yield spooled.bytes;
  else yield* createReadStream(spooled.path, { highWaterMark: CHUNK_BYTES }) as AsyncIterable<Buffer>;
}

/** Holds uploads whose digest is known only at their end, which the store cannot take as they arrive. */
export class Spool {
  private heldBytes = 0;
  private nextName = 0;

  /** `folder` is on the store's file system. `maxBytes` bounds all its files together. */
  constructor(
    private readonly folder: string,
    private readonly maxBytes: number,
  ) {}

  /** Removes what a killed daemon left. */
  clear(): Promise<void> {
    return rm(this.folder, { recursive: true, force: true });
  }

  /** The upload is gone once `use` has ended. `fn` must be one that hashes without knowing the size. */
  async hold<T>(
    fn: DigestFunction,
    chunks: AsyncIterable<Uint8Array>,
    use: (spooled: Spooled) => Promise<T>,
  ): Promise<T> {
    const path = join(this.folder, String(this.nextName++));
    const hasher = new StreamHasher(fn, Number.MAX_SAFE_INTEGER);
    let waiting: Uint8Array[] = [];
    let sizeBytes = 0;
    let writtenBytes = 0;
    let file: FileHandle | undefined;
    const flush = async (): Promise<void> => {
      const bytes = Buffer.concat(waiting);
      waiting = [];
      this.claim(bytes.length);
      writtenBytes += bytes.length;
      file ??= await this.create(path);
      await Promise.all([file.appendFile(bytes), hasher.update(bytes)]);
    };
    try {
      for await (const chunk of chunks) {
        waiting.push(chunk);
        sizeBytes += chunk.length;
        if (sizeBytes - writtenBytes > MAX_LOOP_HASH_BYTES) await flush();
      }
      if (writtenBytes === 0) {
        const bytes = Buffer.concat(waiting);
        return await use({ digest: Digest.of(fn, bytes), bytes });
      }
      await flush();
      return await use({ digest: Digest.parse(fn, await hasher.digest(), sizeBytes), path });
    } catch (cause) {
      throw StatusError.from(cause);
    } finally {
      hasher.discard();
      this.heldBytes -= writtenBytes;
      if (file) await Promise.all([file.close(), rm(path, { force: true })]);
    }
  }

  private claim(sizeBytes: number): void {
    if (this.heldBytes + sizeBytes > this.maxBytes) {
      throw resourceExhausted(`the uploads under way need over ${this.maxBytes} bytes; raise cache.maxSize`);
    }
    this.heldBytes += sizeBytes;
  }

  private async create(path: string): Promise<FileHandle> {
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    return open(path, 'ax', 0o600);
  }
}
