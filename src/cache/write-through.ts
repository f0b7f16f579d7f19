import { Readable } from 'node:stream';
import type { Clock } from '../base/clock.js';
import { Code, StatusError, hasCode, invalidArgument, unavailable } from '../base/status-error.js';
import type { Blob } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { verifiedChunks } from '../reapi/verified-chunks.js';
import type { BlobStore } from '../store/blob-store.js';
import { SMALL_BLOB_BYTES } from '../upstream/batching-blobs.js';
import { retry } from '../upstream/retry.js';
import { answerOf, chunksOf, fill, gather } from './blob-chunks.js';
import { createWriterSoon } from './create-writer-soon.js';
import type { BlobSource } from './download.js';

/** Stores an upload and then sends it on, so that a cluster gets only checked bytes and a retry has its source. */
export class WriteThrough {
  constructor(
    private readonly target: BlobSource,
    private readonly store: BlobStore,
    private readonly clock: Clock,
  ) {}

  async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    if (digest.sizeBytes <= SMALL_BLOB_BYTES) {
      const [failure] = await this.writeBatch([{ digest, bytes: await gather(digest, chunks) }], call);
      if (failure) throw failure;
      return;
    }
    const writer = await createWriterSoon(this.store, digest, call.signal).catch(unlessFull);
    if (!writer && !this.store.contains(digest))
      return this.target.blobs.write(digest, verifiedChunks(digest, chunks, invalidArgument), call);
    const release = this.store.hold(digest);
    try {
      // The copy here may be another route's, so it is sent only for a caller who has shown the bytes.
      await (writer ? fill(writer, chunks, call) : check(digest, chunks));
      await this.sendStored(digest, call);
    } finally {
      release();
    }
  }

  async writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    const failures = await Promise.all(blobs.map((blob) => answerOf(this.keep(blob))));
    const toSend = blobs.filter((blob, index) => !failures[index] && !blob.digest.isEmpty);
    const answers = await this.target.blobs.writeBatch(toSend, call);
    const refusals = new Map(toSend.map((blob, index) => [blob, answers[index]]));
    for (const [{ digest }, refusal] of refusals) {
      if (!refusal) this.target.provenance.add(digest);
    }
    return blobs.map((blob, index) => failures[index] ?? refusals.get(blob));
  }

  /** Checks the blob, and stores it if there is room. */
  private async keep({ digest, bytes }: Blob): Promise<undefined> {
    try {
      await this.store.put(digest, bytes);
    } catch (error) {
      unlessFull(error);
      await check(digest, Readable.from([bytes]));
    }
  }

  private async sendStored(digest: Digest, call: Call): Promise<void> {
    const blob = this.store.open(digest);
    if (!blob) throw unavailable(`blob ${digest.toString()} vanished from the store before its upload`);
    try {
      await retry(() => this.target.blobs.write(digest, chunksOf(blob), call), call, this.clock);
      this.target.provenance.add(digest);
    } finally {
      blob.close();
    }
  }
}

async function check(digest: Digest, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  const verified = verifiedChunks(digest, chunks, invalidArgument)[Symbol.asyncIterator]();
  while (!(await verified.next()).done);
}

function unlessFull(error: unknown): undefined {
  if (!hasCode(error, Code.RESOURCE_EXHAUSTED)) throw StatusError.from(error);
}
