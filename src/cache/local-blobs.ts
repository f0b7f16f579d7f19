import { type StatusError, notFound } from '../base/status-error.js';
import type { Blob, ByteRange } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { BlobStore, OpenBlob } from '../store/blob-store.js';
import { answerOf, bytesOf, chunksOf, endOf, fill } from './blob-chunks.js';
import type { RouteBlobs } from './route.js';

/** The store alone, as every local route sees it. */
export class LocalBlobs implements RouteBlobs {
  constructor(private readonly store: BlobStore) {}

  async open(digest: Digest): Promise<OpenBlob> {
    const blob = this.store.open(digest) ?? (await this.store.openOnceChecked(digest));
    if (!blob) throw notFound(`blob ${digest.toString()} is not in the local cache`);
    return blob;
  }

  isKnownUpstream(): boolean {
    return false;
  }

  async findMissingUpstream(digests: readonly Digest[]): Promise<Digest[]> {
    return digests.filter((digest) => !digest.isEmpty);
  }

  async repair(): Promise<Digest[]> {
    return [];
  }

  async *read(digest: Digest, range: ByteRange): AsyncIterable<Uint8Array> {
    const end = endOf(digest, range);
    const blob = await this.open(digest);
    try {
      yield* chunksOf(blob, range.offset, end);
    } finally {
      blob.close();
    }
  }

  async readWhole(digest: Digest): Promise<Uint8Array> {
    const blob = await this.open(digest);
    try {
      return await bytesOf(blob);
    } finally {
      blob.close();
    }
  }

  readBatch(digests: readonly Digest[]): Promise<(Uint8Array | StatusError)[]> {
    return Promise.all(digests.map((digest) => answerOf(this.readWhole(digest))));
  }

  async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    await fill(await this.store.createWriter(digest, call.signal), chunks, call);
  }

  writeBatch(blobs: readonly Blob[]): Promise<(StatusError | undefined)[]> {
    return Promise.all(
      blobs.map(({ digest, bytes }) => answerOf(this.store.put(digest, bytes).then(() => undefined))),
    );
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const missing = digests.filter((digest) => !this.store.has(digest));
    if (missing.length === 0) return missing;
    // A blob that was just read through a cluster's route is here too.
    await this.store.settled();
    return missing.filter((digest) => !this.store.has(digest));
  }
}
