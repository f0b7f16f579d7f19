import type { StatusError } from '../../base/status-error.js';
import type { Blob, BlobAccess, ByteRange } from '../../reapi/blob-access.js';
import type { Call } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { DEFAULT_FAST_CDC, maxChunkBytes } from '../../reapi/fast-cdc.js';
import type { Upstream } from '../../upstream/upstream.js';
import type { CacheParts } from '../cache-parts.js';
import { ChunkedDownload } from './chunked-download.js';
import { ChunkedUpload } from './chunked-upload.js';

/** For a smaller blob, the further round trips cost more than chunks could save. */
const isLarge = (digest: Digest): boolean => digest.sizeBytes > maxChunkBytes(DEFAULT_FAST_CDC);

/**
 * An upstream's blobs, of which the large ones move as chunks if it announces them. It lies under the existence
 * cache: chunks expire apart from their blob, so a lost one is no sign that the cluster was emptied.
 */
export class ChunkingBlobs implements BlobAccess {
  private readonly inner: BlobAccess;
  private readonly download: ChunkedDownload | undefined;
  private readonly upload: ChunkedUpload | undefined;

  constructor({ blobs, chunks }: Upstream, parts: CacheParts) {
    this.inner = blobs;
    this.download = chunks && new ChunkedDownload(blobs, chunks, parts.chunks, parts.log);
    this.upload = chunks && new ChunkedUpload(blobs, chunks, parts);
  }

  read(digest: Digest, range: ByteRange, call: Call): AsyncIterable<Uint8Array> {
    const download = isLarge(digest) && range.limit === undefined ? this.download : undefined;
    return download?.read(digest, range.offset, call) ?? this.inner.read(digest, range, call);
  }

  /** Takes the verdict on a blob that `read` gave. */
  judge(digest: Digest, isRight: boolean): void {
    this.download?.judge(digest, isRight);
  }

  readBatch(digests: readonly Digest[], call: Call): Promise<(Uint8Array | StatusError)[]> {
    return this.inner.readBatch(digests, call);
  }

  write(digest: Digest, content: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    const writer = this.upload && isLarge(digest) ? this.upload : this.inner;
    return writer.write(digest, content, call);
  }

  writeBatch(blobs: readonly Blob[], call: Call): Promise<(StatusError | undefined)[]> {
    return this.inner.writeBatch(blobs, call);
  }

  findMissing(digests: readonly Digest[], call: Call): Promise<Digest[]> {
    return this.inner.findMissing(digests, call);
  }
}
