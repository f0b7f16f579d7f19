import { setImmediate } from 'node:timers/promises';
import { failedPrecondition } from '../base/status-error.js';
import { CHUNK_BYTES } from '../cache/blob-chunks.js';
import type { Route } from '../cache/route.js';
import type { Call } from '../reapi/call.js';
import type { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import type { Awaitable } from '../vfs/attributes.js';

/** Gives the bytes at a position, in `target` or in a buffer of its own. */
export type ReadAt = (target: Buffer, position: number) => Awaitable<Buffer>;

/** Hashes what an action made, and stores it on a route. */
export class OutputSink {
  constructor(
    readonly route: Route,
    readonly fn: DigestFunction,
    readonly call: Call,
  ) {}

  async putBytes(bytes: Uint8Array): Promise<Digest> {
    const digest = Digest.of(this.fn, bytes);
    if (digest.isEmpty) return digest;
    const [failure] = await this.route.blobs.writeBatch([{ digest, bytes }], this.call);
    if (failure) throw failure;
    return digest;
  }

  async putFile(sizeBytes: number, read: ReadAt): Promise<Digest> {
    const hasher = this.fn.createHasher(sizeBytes);
    for await (const chunk of this.chunks(sizeBytes, read)) hasher.update(chunk);
    const digest = Digest.parse(this.fn, hasher.digest('hex'), sizeBytes);
    const { blobs } = this.route;
    const missing = await blobs.findMissing([digest], this.call);
    if (missing.length > 0) await blobs.write(digest, this.chunks(sizeBytes, read), this.call);
    return digest;
  }

  private async *chunks(sizeBytes: number, read: ReadAt): AsyncIterable<Buffer> {
    for (let position = 0; position < sizeBytes;) {
      if (position > 0) await setImmediate();
      this.call.signal.throwIfAborted();
      const chunk = await read(Buffer.allocUnsafe(Math.min(CHUNK_BYTES, sizeBytes - position)), position);
      if (chunk.length === 0) throw failedPrecondition('it shrank after the action had ended');
      position += chunk.length;
      yield chunk;
    }
  }
}
