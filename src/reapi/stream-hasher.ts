import { open } from 'node:fs/promises';
import { StatusError, cancelled, dataLoss, internal } from '../base/status-error.js';
import type { DigestFunction, Hasher } from './digest-function.js';
import { Digest } from './digest.js';
import { type HashJob, HashThread } from './hash-thread.js';
import type { HashReply } from './hash-worker.js';
import { noteSpentBuffers } from './spent-buffers.js';

/** Up to this size, hashing takes well under a millisecond and stays on the event loop. */
export const MAX_LOOP_HASH_BYTES = 256 * 1024;
const BATCH_BYTES = 512 * 1024;
/** As much as the event loop reads from a socket in one turn: with fewer, chunks queue up behind the thread. */
const MAX_BATCHES_SENT = 4;
const FILE_STEP_BYTES = 2 * 1024 * 1024;

/** Hashes one blob without blocking the event loop. One call at a time; end with `digest` or `discard`. */
export class StreamHasher {
  private readonly local: Hasher | undefined;
  private job: HashJob | undefined;
  private batch: Buffer<ArrayBuffer> | undefined;
  private batchBytes = 0;
  private readonly sent: Promise<HashReply>[] = [];
  private isEnded = false;

  constructor(
    private readonly fn: DigestFunction,
    private readonly sizeBytes: number,
  ) {
    if (sizeBytes <= MAX_LOOP_HASH_BYTES) this.local = fn.createHasher(sizeBytes);
  }

  /** Resolves once `chunk` is no longer needed and the thread is at most a few batches behind. */
  async update(chunk: Uint8Array): Promise<void> {
    this.checkOpen();
    noteSpentBuffers(chunk.length);
    if (this.local) {
      this.local.update(chunk);
      return;
    }
    for (let offset = 0; offset < chunk.length;) {
      const part = chunk.subarray(offset, offset + BATCH_BYTES - this.batchBytes);
      this.batch ??= Buffer.allocUnsafeSlow(BATCH_BYTES);
      this.batch.set(part, this.batchBytes);
      this.batchBytes += part.length;
      offset += part.length;
      if (this.batchBytes === BATCH_BYTES) await this.sendBatch();
    }
  }

  /** The hash, in hexadecimal. */
  async digest(): Promise<string> {
    this.checkOpen();
    try {
      if (this.local) return this.local.digest('hex');
      await this.sendBatch();
      const [hash] = await Promise.all([finish(this.openJob()), ...this.sent]);
      return hash;
    } finally {
      this.discard();
    }
  }

  /** Harmless after `digest`, or a second time. */
  discard(): void {
    this.isEnded = true;
    this.job?.end();
    this.job = undefined;
    this.batch = undefined;
  }

  private async sendBatch(): Promise<void> {
    if (!this.batch || this.batchBytes === 0) return;
    const reply = this.openJob().send({ kind: 'bytes', bytes: this.batch.subarray(0, this.batchBytes) });
    // A later call reports a failure, unless the hasher is discarded first.
    reply.catch(() => {});
    this.batch = undefined;
    this.batchBytes = 0;
    if (this.sent.push(reply) <= MAX_BATCHES_SENT) return;
    const spent = (await this.sent.shift())?.spent;
    if (spent && !this.isEnded) this.batch = Buffer.from(spent);
  }

  private openJob(): HashJob {
    this.checkOpen();
    return (this.job ??= HashThread.startJob(this.fn, this.sizeBytes));
  }

  private checkOpen(): void {
    if (this.isEnded) throw cancelled('the hasher has already ended');
  }
}

/** The digest of a file's first `sizeBytes` bytes. A shorter file is DATA_LOSS. */
export async function hashFile(
  fn: DigestFunction,
  path: string,
  sizeBytes: number,
  signal?: AbortSignal,
): Promise<Digest> {
  const local = sizeBytes <= MAX_LOOP_HASH_BYTES ? Buffer.allocUnsafe(sizeBytes) : undefined;
  let job: HashJob | undefined;
  try {
    signal?.throwIfAborted();
    const file = await open(path, 'r');
    try {
      if (!local) job = HashThread.startJob(fn, sizeBytes);
      // In steps, so that a huge file neither starves other blobs nor outlives its signal.
      for (let position = 0; position < sizeBytes;) {
        signal?.throwIfAborted();
        const lengthBytes = Math.min(FILE_STEP_BYTES, sizeBytes - position);
        const readBytes = job
          ? (await job.send({ kind: 'file', fd: file.fd, position, lengthBytes })).readBytes
          : (await file.read({ buffer: local, offset: position, length: lengthBytes, position })).bytesRead;
        if (!readBytes) throw dataLoss(`it ends after ${position} of ${sizeBytes} bytes`);
        position += readBytes;
      }
    } finally {
      await file.close();
    }
    return job ? Digest.parse(fn, await finish(job), sizeBytes) : Digest.of(fn, local ?? Buffer.alloc(0));
  } catch (cause) {
    throw StatusError.from(cause).during(`hashing ${path}`);
  } finally {
    job?.end();
  }
}

async function finish(job: HashJob): Promise<string> {
  const { hash } = await job.send({ kind: 'digest' });
  if (hash === undefined) throw internal('the hashing thread gave no hash');
  return hash;
}
