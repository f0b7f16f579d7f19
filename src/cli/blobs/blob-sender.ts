import { createReadStream } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { StatusError, failedPrecondition, quote } from '../../base/status-error.js';
import { verifiedChunks } from '../../reapi/verified-chunks.js';
import type { Digest } from '../../reapi/digest.js';
import { Semaphore } from '../../upstream/semaphore.js';
import type { DaemonCas } from '../daemon-cas.js';
import { TaskPool } from './task-pool.js';

const GROUP_BYTES = 2 * 1024 * 1024;
const GROUP_BLOBS = 1000;
const GROUPS_IN_FLIGHT = 6;
const OPEN_STREAMS = 4;
const CHUNK_BYTES = 256 * 1024;
const REMEMBERED_DIGESTS = 100_000;

/** Without `bytes`, the blob is streamed from its path. */
export interface OutgoingBlob {
  readonly digest: Digest;
  readonly path: string;
  readonly bytes?: Uint8Array;
}

/** Sends the blobs that are missing, a group at a time, with bounds on memory and open files. */
export class BlobSender {
  /** Equal blobs count once. When all is sent, the first is the sum of the others. */
  readonly totals = { requestedBytes: 0, movedBytes: 0, presentBytes: 0 };
  private readonly seen = new LRUCache<string, true>({ max: REMEMBERED_DIGESTS });
  private readonly groups = new TaskPool(GROUPS_IN_FLIGHT);
  private readonly streams = new Semaphore(OPEN_STREAMS);
  private group: OutgoingBlob[] = [];
  private groupBytes = 0;

  constructor(
    private readonly cas: DaemonCas,
    private readonly progressed: () => void,
  ) {}

  /** Waits while too much is in flight. */
  async add(blob: OutgoingBlob): Promise<void> {
    const { key, isEmpty, sizeBytes } = blob.digest;
    if (isEmpty || this.seen.get(key)) return;
    this.seen.set(key, true);
    this.totals.requestedBytes += sizeBytes;
    this.group.push(blob);
    this.groupBytes += sizeBytes;
    if (this.groupBytes >= GROUP_BYTES || this.group.length >= GROUP_BLOBS) await this.flush();
  }

  async finish(): Promise<void> {
    await this.flush();
    await this.groups.drain();
  }

  private flush(): Promise<void> {
    const { group } = this;
    this.group = [];
    this.groupBytes = 0;
    return this.groups.add(1, () => this.send(group));
  }

  private async send(group: readonly OutgoingBlob[]): Promise<void> {
    const digests = group.map(({ digest }) => digest);
    const missing = new Set(
      (await this.cas.upstream.blobs.findMissing(digests, this.cas.call)).map(({ key }) => key),
    );
    const small: Required<OutgoingBlob>[] = [];
    const large: OutgoingBlob[] = [];
    for (const blob of group) {
      if (!missing.has(blob.digest.key)) this.totals.presentBytes += blob.digest.sizeBytes;
      else if (blob.bytes) small.push({ ...blob, bytes: blob.bytes });
      else large.push(blob);
    }
    await Promise.all([this.sendBatch(small), ...large.map((blob) => this.stream(blob))]);
    this.progressed();
  }

  private async sendBatch(blobs: readonly Required<OutgoingBlob>[]): Promise<void> {
    const failures = await this.cas.upstream.blobs.writeBatch(blobs, this.cas.call);
    for (const [index, { digest, path }] of blobs.entries()) {
      const failure = failures[index];
      if (failure) throw failure.during(`uploading ${quote(path)}`);
      this.totals.movedBytes += digest.sizeBytes;
    }
  }

  private async stream(blob: OutgoingBlob): Promise<void> {
    await this.streams.acquire(this.cas.call.signal);
    try {
      const sent = { sizeBytes: 0 };
      await this.cas.upstream.blobs.write(blob.digest, this.chunksOf(blob, sent), this.cas.call);
      // A server that has the blob by now may end the stream early.
      this.totals.presentBytes += blob.digest.sizeBytes - sent.sizeBytes;
    } catch (cause) {
      throw StatusError.from(cause).during(`uploading ${quote(blob.path)}`);
    } finally {
      this.streams.release();
    }
  }

  private async *chunksOf(
    { digest, path }: OutgoingBlob,
    sent: { sizeBytes: number },
  ): AsyncIterable<Uint8Array> {
    const file = createReadStream(path, { highWaterMark: CHUNK_BYTES });
    const changed = (): StatusError => failedPrecondition('it changed after it was hashed');
    for await (const chunk of verifiedChunks(digest, file, changed)) {
      sent.sizeBytes += chunk.length;
      this.totals.movedBytes += chunk.length;
      this.progressed();
      yield chunk;
    }
  }
}
