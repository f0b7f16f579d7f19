import type { Clock } from '../base/clock.js';
import { StatusError, dataLoss, unavailable } from '../base/status-error.js';
import { type ByteRange, WHOLE_BLOB } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { BlobStore, OpenBlob } from '../store/blob-store.js';
import { retry } from '../upstream/retry.js';
import { answerOf, chunksOf, endOf, gather } from './blob-chunks.js';
import type { BlobSource, Download } from './download.js';
import type { Downloads } from './downloads.js';
import { verifiedChunks } from './verified-chunks.js';

/** Reads a route's blobs from the store, downloading those that it lacks. */
export class ReadThrough {
  constructor(
    private readonly source: BlobSource,
    private readonly store: BlobStore,
    private readonly downloads: Downloads,
    private readonly clock: Clock,
  ) {}

  async open(digest: Digest, call: Call): Promise<OpenBlob> {
    const stored = this.store.open(digest);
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
    let blob = this.store.open(digest);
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
        blob = this.openDownloaded(digest);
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

  /** The upstream joins these reads into batches again, less the blobs that are here or on their way. */
  readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    const readOne = (digest: Digest): Promise<Uint8Array | StatusError> => {
      // A signal each: listeners on one signal cost quadratic time, and Node warns about them.
      const signal = AbortSignal.any([call.signal]);
      return answerOf(gather(digest, this.read(digest, WHOLE_BLOB, { ...call, signal })));
    };
    return Promise.all(digests.map(readOne));
  }

  /** Gives nothing if another route's download stored the blob meanwhile. */
  private async join(digest: Digest, call: Call): Promise<Download | undefined> {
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
      download.advance(call).catch((error: unknown) => {
        call.observer?.failed(StatusError.from(error));
        if (download.state !== 'failed') throw error;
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
