import { Code, StatusError, dataLoss, hasCode, unavailable } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call, Headers } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { noteSpentBuffers } from '../reapi/spent-buffers.js';
import type { BlobStore, BlobWriter } from '../store/blob-store.js';
import { isOverload, isRefusal } from '../upstream/cluster-error.js';
import { CHUNK_BYTES } from './blob-chunks.js';
import { createWriterSoon } from './create-writer-soon.js';
import type { Provenance } from './provenance.js';

/** Where a route's blobs come from. */
export interface BlobSource {
  /** Tells a route's downloads from those that it began before a reload. */
  readonly cluster: object;
  readonly routeKey: string;
  /** Its cluster, for messages. */
  readonly name: string;
  readonly blobs: BlobAccess;
  readonly provenance: Provenance;
  /** Told whether a download's bytes had the right hash. */
  readonly onVerdict?: (digest: Digest, isRight: boolean) => void;
}

/**
 * One blob on its way from one route into the store. Readers follow it in the store's writer, each at its own
 * pace, so that a slow one costs no memory and holds up nobody.
 *
 * A transient failure fails those who wait, but only pauses the download: the next `advance` resumes it. So each
 * reader decides for itself how long to keep trying.
 */
export class Download {
  state: 'paused' | 'running' | 'stored' | 'failed' = 'paused';
  /** What readers may have already. The last chunk is not part of it: that is read from the store. */
  readableBytes = 0;
  /** Whether it failed because the store was full, so that the blob could still be had around it. */
  lacksRoom = false;
  private failure: StatusError | undefined;
  private writer: BlobWriter | undefined;
  private transfer: Promise<void> = Promise.resolve();
  /** Those of the reader who started the transfer. */
  private headers: Headers | undefined;
  private readonly abort = new AbortController();
  private readonly readsInFlight = new Set<Promise<number>>();
  private readonly waiters = new Set<(failure?: StatusError) => void>();

  constructor(
    readonly digest: Digest,
    readonly source: BlobSource,
    private readonly store: BlobStore,
    private readonly onEnd: () => void,
  ) {}

  /** Starts or resumes the transfer, and waits until more has arrived or the blob is stored. */
  async advance(call: Call): Promise<void> {
    if (this.failure) throw this.failure;
    if (call.signal.aborted) throw StatusError.from(call.signal.reason);
    if (this.state === 'paused') {
      this.state = 'running';
      this.lacksRoom = false;
      this.headers = call.headers;
      this.transfer = this.run({ headers: call.headers, signal: this.abort.signal });
    }
    const isOwnTransfer = this.headers === call.headers;
    try {
      await this.nextChange(call.signal);
    } catch (cause) {
      // Another reader's credentials were refused, which says nothing of this one's.
      if (isOwnTransfer || !isRefusal(StatusError.from(cause))) throw cause;
      await this.advance(call);
    }
  }

  /** Waits for progress without asking for any. */
  async nextChange(signal: AbortSignal): Promise<void> {
    if (signal.aborted) throw StatusError.from(signal.reason);
    if (this.state !== 'running') return;
    return new Promise((resolve, reject) => {
      const abort = (): void => wake(StatusError.from(signal.reason));
      const wake = (failure?: StatusError): void => {
        this.waiters.delete(wake);
        signal.removeEventListener('abort', abort);
        if (failure) reject(failure);
        else resolve();
      };
      this.waiters.add(wake);
      signal.addEventListener('abort', abort, { once: true });
    });
  }

  /** Unverified bytes from `position`, or nothing if the reader must wait. */
  async readAt(position: number): Promise<Uint8Array | undefined> {
    if (!this.writer || position >= this.readableBytes) return undefined;
    noteSpentBuffers(CHUNK_BYTES);
    const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, this.readableBytes - position));
    const read = this.writer.readBack(chunk, position);
    this.readsInFlight.add(read);
    try {
      return chunk.subarray(0, await read);
    } finally {
      this.readsInFlight.delete(read);
    }
  }

  async cancel(reason: StatusError): Promise<void> {
    this.abort.abort(reason);
    await this.transfer;
    if (this.state === 'paused') await this.fail(reason);
  }

  private async run(call: Call): Promise<void> {
    try {
      const range = { offset: this.writer?.writtenBytes ?? 0 };
      let isServedEarly = false;
      for await (const chunk of this.source.blobs.read(this.digest, range, call)) {
        if (isServedEarly) throw this.wrongBytes(`blob ${this.digest.toString()} came with too many bytes`);
        isServedEarly = this.putSoon(chunk);
        if (isServedEarly) continue;
        await this.inStore((writer) => writer.append(chunk));
        const writtenBytes = this.writer?.writtenBytes ?? 0;
        if (writtenBytes === this.digest.sizeBytes) continue;
        this.readableBytes = writtenBytes;
        this.wakeAll();
      }
      await this.endReads();
      if (!isServedEarly) await this.inStore((writer) => writer.commit());
      this.source.provenance.add(this.digest);
      this.source.onVerdict?.(this.digest, true);
      this.end('stored');
    } catch (cause) {
      const error = this.failure ?? StatusError.from(cause);
      const mayResume = error.isTransient || isRefusal(error) || isOverload(error);
      if (this.failure || !mayResume || call.signal.aborted) return this.fail(error);
      this.state = 'paused';
      this.wakeAll(error);
    }
  }

  /** A small blob that came in one piece need not keep its readers waiting for the commit. */
  private putSoon(chunk: Uint8Array): boolean {
    if (this.writer || chunk.length !== this.digest.sizeBytes) return false;
    try {
      return this.store.putSoon(this.digest, chunk);
    } catch (cause) {
      this.failure = hasCode(cause, Code.INVALID_ARGUMENT)
        ? this.wrongBytes(cause.message)
        : StatusError.from(cause);
      throw this.failure;
    }
  }

  private wrongBytes(reason: string): StatusError {
    return dataLoss(`${this.source.name} sent wrong bytes: ${reason}`);
  }

  /** The writer is made only once bytes arrive, so that asking for a missing blob evicts nothing. */
  private async inStore(step: (writer: BlobWriter) => Promise<void>): Promise<void> {
    try {
      this.writer ??= await createWriterSoon(this.store, this.digest, this.abort.signal);
      if (this.writer) return await step(this.writer);
    } catch (cause) {
      const error = StatusError.from(cause);
      this.lacksRoom = error.code === Code.RESOURCE_EXHAUSTED;
      this.readableBytes = 0;
      this.failure = hasCode(cause, Code.INVALID_ARGUMENT)
        ? this.wrongBytes(error.message)
        : error.during(`storing blob ${this.digest.toString()}`);
      throw this.failure;
    }
    this.lacksRoom = true;
    throw unavailable(
      `other writes hold the room that blob ${this.digest.toString()} needs; raise cache.maxSize`,
    );
  }

  /** The writer may not be read once it commits or is discarded. */
  private async endReads(): Promise<void> {
    this.readableBytes = 0;
    await Promise.allSettled(this.readsInFlight);
  }

  private async fail(error: StatusError): Promise<void> {
    this.failure = error;
    if (error.code === Code.DATA_LOSS) this.source.onVerdict?.(this.digest, false);
    const readsEnded = this.endReads();
    this.end('failed');
    await readsEnded;
    this.writer?.discard();
  }

  private end(state: 'stored' | 'failed'): void {
    this.state = state;
    this.onEnd();
    this.wakeAll(this.failure);
  }

  private wakeAll(failure?: StatusError): void {
    for (const wake of this.waiters) wake(failure);
  }
}
