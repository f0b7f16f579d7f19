import { Code, StatusError, hasCode, invalidArgument, notFound } from '../../base/status-error.js';
import { WHOLE_BLOB } from '../../reapi/blob-access.js';
import type { Call } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { DEFAULT_FAST_CDC } from '../../reapi/fast-cdc.js';
import type { ChunkList, ChunkSupport, UpstreamChunks } from '../../upstream/upstream.js';
import type { CacheParts } from '../cache-parts.js';
import type { RouteBlobs } from '../route.js';
import { MAX_CHUNKS } from './chunk-index.js';

export interface ChunkCluster {
  readonly chunks: UpstreamChunks | undefined;
  /** Told of a blob that the cluster spliced. Without it, the cluster is never asked to. */
  readonly onSpliced?: (digest: Digest) => void;
}

/** A route's SplitBlob and SpliceBlob. They are done here, unless its cluster can and that saves a download. */
export class RouteChunks {
  constructor(
    private readonly blobs: RouteBlobs,
    private readonly parts: Pick<CacheParts, 'store' | 'chunks'>,
    private readonly cluster?: ChunkCluster,
  ) {}

  get upstream(): UpstreamChunks | undefined {
    return this.cluster?.chunks;
  }

  async split(digest: Digest, call: Call): Promise<ChunkList> {
    const support = await this.support(call);
    if (support?.splits && !this.isHere(digest)) {
      // It may have the blob and no list for it.
      const list = await this.upstream?.split(digest, call).catch(() => undefined);
      if (list) return list;
    }
    const blob = await this.blobs.open(digest, call);
    try {
      const chunks = await this.parts.chunks.cut(blob, support?.params ?? DEFAULT_FAST_CDC, call.signal);
      return { chunks, isFastCdc: true };
    } finally {
      blob.close();
    }
  }

  async splice(digest: Digest, { chunks, isFastCdc }: ChunkList, call: Call): Promise<void> {
    if (chunks.length > MAX_CHUNKS)
      throw invalidArgument(`a splice of ${chunks.length} chunks is over the limit of ${MAX_CHUNKS}`);
    const totalBytes = chunks.reduce((sum, chunk) => sum + chunk.sizeBytes, 0);
    if (totalBytes !== digest.sizeBytes)
      throw invalidArgument(`the chunks of blob ${digest.toString()} add up to ${totalBytes} bytes`);
    // The room for the blob must not be made by evicting its chunks.
    const releases = chunks.map((chunk) => this.parts.chunks.hold(chunk));
    try {
      const elsewhere = chunks.filter((chunk) => !this.isHere(chunk));
      const [missing] = await this.blobs.findMissing(elsewhere, call);
      if (missing) throw notFound(`chunk ${missing.toString()} is missing`);
      if (elsewhere.length > 0 && (await this.spliceUpstream(digest, { chunks, isFastCdc }, call))) return;
      await this.blobs.write(digest, this.concatenate(chunks, call), call);
      await this.parts.chunks.record(digest, chunks);
    } catch (cause) {
      throw StatusError.from(cause).during(`splicing blob ${digest.toString()}`);
    } finally {
      for (const release of releases) release();
    }
  }

  private async spliceUpstream(digest: Digest, list: ChunkList, call: Call): Promise<boolean> {
    const { chunks: upstream, onSpliced } = this.cluster ?? {};
    if (!upstream || !onSpliced || !(await this.support(call))?.splices) return false;
    try {
      await upstream.splice(digest, list, call);
    } catch (error) {
      // Some of the chunks may be here alone.
      if (hasCode(error, Code.NOT_FOUND) || hasCode(error, Code.UNIMPLEMENTED)) return false;
      throw error;
    }
    onSpliced(digest);
    return true;
  }

  private async *concatenate(chunks: readonly Digest[], call: Call): AsyncIterable<Uint8Array> {
    for (const chunk of chunks) {
      call.signal.throwIfAborted();
      yield* this.blobs.read(chunk, WHOLE_BLOB, call);
    }
  }

  /** What is here can be split and spliced while the cluster is away. */
  private async support(call: Call): Promise<ChunkSupport | undefined> {
    return this.upstream?.support(call).catch(() => undefined);
  }

  private isHere(digest: Digest): boolean {
    return this.parts.chunks.has(digest) || this.parts.store.has(digest);
  }
}
