import type { Clock } from '../base/clock.js';
import { StatusError, dataLoss, unavailable } from '../base/status-error.js';
import { type BlobAccess, type ByteRange, WHOLE_BLOB } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { BlobStore, OpenBlob } from '../store/blob-store.js';
import { SMALL_BLOB_BYTES } from '../upstream/batching-blobs.js';
import { isOverload } from '../upstream/cluster-error.js';
import { retry } from '../upstream/retry.js';
import { downloadBatch } from './batch-download.js';
import { answerOf, chunksOf, endOf, gather } from './blob-chunks.js';
import type { BlobSource, Download } from './download.js';
import type { Downloads } from './downloads.js';
import { verifiedChunks } from '../reapi/verified-chunks.js';

const isSmall = (digest: Digest): boolean => digest.sizeBytes <= SMALL_BLOB_BYTES;

/** Reads a route's blobs from the store, downloading those that it lacks. */
export class ReadThrough {
  constructor(
    private readonly source: BlobSource,
    private readonly store: BlobStore,
    private readonly downloads: Downloads,
    private readonly clock: Clock,
  ) {}

  async open(digest: Digest, call: Call): Promise<OpenBlob> {
    const stored = this.store.open(digest) ?? (await this.store.openOnceChecked(digest, call.signal));
    if (stored) return stored;
    const release = this.store.hold(digest);
    let download: Download | undefined;
    try {
      download = await this.join(digest, call);
      while (download && download.state !== 'stored') await this.advance(download, call);
      return this.openDownloaded(digest);
    } finally {
      if (download) this.downloads.leave(download);
      release();
    }
  }

  async *read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const end = endOf(digest, range);
    let position = range.offset;
    let blob = this.store.open(digest) ?? (await this.store.openOnceChecked(digest, call.signal));
    if (!blob) {
      const release = this.store.hold(digest);
      let download: Download | undefined;
      try {
        download = await this.join(digest, call);
        while (download && download.state !== 'stored') {
          // A read with a limit may end before the blob does, so it has no last chunk to hold back.
          const mayStream = range.limit === undefined && position < download.readableBytes;
          const chunk = mayStream ? await download.readAt(position) : await this.advance(download, call);
          if (!chunk) continue;
          position += chunk.length;
          yield chunk;
        }
        // A small blob is served before it is written, and is gone again if the disk refuses it.
        blob = position > range.offset ? this.openDownloaded(digest) : this.store.open(digest);
      } catch (error) {
        // A second transfer could not vouch for bytes that were sent from the first.
        if (!download?.lacksRoom || position > range.offset) throw error;
      } finally {
        if (download) this.downloads.leave(download);
        release();
      }
    }
    if (!blob) {
      yield* this.readAroundStore(digest, position, end, call);
      return;
    }
    try {
      yield* chunksOf(blob, position, end);
    } finally {
      blob.close();
    }
  }

  /** The small blobs that are neither here nor on their way travel together. The others are read one by one. */
  async readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const batched = call.retryForMs === undefined ? this.unfetched(digests).filter(isSmall) : [];
    const positions = new Map(batched.map(({ key }, position) => [key, position]));
    const batch = answerOf(this.fetchTogether(batched, this.source.blobs, call));
    const readOne = async (digest: Digest): Promise<Uint8Array | StatusError> => {
      const position = positions.get(digest.key);
      if (position !== undefined) {
        const answers = await batch;
        return answers instanceof StatusError ? answers : (answers[position] as Uint8Array | StatusError);
      }
      // A signal for each that waits: listeners on one signal cost quadratic time, and Node warns about them.
      const signal = this.store.contains(digest) ? call.signal : AbortSignal.any([call.signal]);
      return answerOf(gather(digest, this.read(digest, WHOLE_BLOB, { ...call, signal })));
    };
    return Promise.all(digests.map(readOne));
  }

  /** See `RouteBlobs.prefetch`. `upstream` is the cluster itself, of which the existence cache hears nothing. */
  async prefetch(digests: readonly Digest[], upstream: BlobAccess, call: Call): Promise<Digest[]> {
    const wanted = this.unfetched(digests);
    const small = wanted.filter(isSmall);
    const answers = await this.fetchTogether(small, upstream, call);
    const fetched = small.filter((_, index) => !(answers[index] instanceof StatusError));
    for (const digest of wanted.filter((each) => !isSmall(each))) {
      // Real readers may join this download, so its NOT_FOUND would count as a loss.
      if ((await upstream.findMissing([digest], call)).length > 0) continue;
      (await this.open(digest, call)).close();
      fetched.push(digest);
    }
    return fetched;
  }

  /** Each once. */
  private unfetched(digests: readonly Digest[]): Digest[] {
    const distinct = new Map(digests.map((digest) => [digest.key, digest]));
    return [...distinct.values()].filter((digest) => !this.downloads.has(digest) && !this.isHere(digest));
  }

  private async fetchTogether(
    digests: readonly Digest[],
    from: BlobAccess,
    call: Call,
  ): Promise<(Uint8Array | StatusError)[]> {
    if (digests.length === 0) return [];
    return this.downloads.batches.track(digests, downloadBatch(digests, from, this.source, this.store, call));
  }

  /** Only `open` also sees a small blob that is still on its way to the disk. */
  private isHere(digest: Digest): boolean {
    if (this.store.contains(digest)) return true;
    const blob = this.store.open(digest);
    blob?.close();
    return blob !== undefined;
  }

  /** Gives nothing if a batch or another route's download stored the blob meanwhile. */
  private async join(digest: Digest, call: Call): Promise<Download | undefined> {
    call.trace?.neededCluster([digest]);
    if (this.downloads.batches.has(digest)) {
      await this.downloads.batches.waitFor(digest, call.signal);
      if (this.isHere(digest)) return undefined;
    }
    const other = this.downloads.ofOtherRoute(digest, this.source);
    if (other) {
      await this.downloads.waitFor(other, call.signal);
      await this.store.settled();
      if (this.store.has(digest)) return undefined;
    }
    return this.downloads.join(digest, this.source);
  }

  /** The transfer has its own quick retries. Only a caller that cannot retry for itself needs more. */
  private async advance(download: Download, call: Call): Promise<undefined> {
    if (call.retryForMs === undefined) {
      await download.advance(call);
      return;
    }
    // A failure for good, such as the disk's, ends the retries whatever its code.
    const attempt = (): Promise<void> =>
      download.advance(call).catch((cause: unknown) => {
        const error = StatusError.from(cause);
        call.observer?.failed(error);
        if (download.state !== 'failed') throw isOverload(error) ? unavailable(error.message) : error;
      });
    await retry(attempt, call, this.clock);
    if (download.state === 'failed') await download.advance(call);
    call.observer?.progressed();
  }

  private openDownloaded(digest: Digest): OpenBlob {
    const blob = this.store.open(digest);
    if (!blob) throw unavailable(`blob ${digest.toString()} vanished from the store after its download`);
    return blob;
  }

  /** Only the whole blob can be checked, so all of it is fetched whatever the range. */
  private readAroundStore(digest: Digest, start: number, end: number, call: Call): AsyncIterable<Uint8Array> {
    const { blobs, name } = this.source;
    const chunks = blobs.read(digest, WHOLE_BLOB, call);
    return verifiedChunks(
      digest,
      chunks,
      (reason) => dataLoss(`${name} sent wrong bytes: ${reason}`),
      start,
      end,
    );
  }
}
