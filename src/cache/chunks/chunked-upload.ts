import type { Log } from '../../base/log.js';
import { Code, StatusError } from '../../base/status-error.js';
import type { BlobAccess } from '../../reapi/blob-access.js';
import type { Call } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { DEFAULT_FAST_CDC, type FastCdcParams, maxChunkBytes } from '../../reapi/fast-cdc.js';
import type { BlobStore, OpenBlob } from '../../store/blob-store.js';
import { isRefusal } from '../../upstream/cluster-error.js';
import { Semaphore } from '../../upstream/semaphore.js';
import type { UpstreamChunks } from '../../upstream/upstream.js';
import { chunksOf } from '../blob-chunks.js';
import type { ChunkIndex } from './chunk-index.js';
import { inOrder } from './in-order.js';

/** Servers accept 4 MiB in a message. */
const MAX_LIST_BYTES = 3.5 * 1024 * 1024;
const DIGEST_FRAMING_BYTES = 10;
const UPLOADS_AT_ONCE = 8;

/** Sends a large stored blob as the chunks that the cluster lacks, and has it splice them. */
export class ChunkedUpload {
  private readonly uploads = new Semaphore(UPLOADS_AT_ONCE);

  constructor(
    private readonly blobs: BlobAccess,
    private readonly cluster: UpstreamChunks,
    private readonly parts: { readonly store: BlobStore; readonly chunks: ChunkIndex; readonly log: Log },
  ) {}

  async write(digest: Digest, content: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    const { splices, params = DEFAULT_FAST_CDC } = await this.cluster.support(call);
    const blob = splices && suits(digest, params) ? this.parts.store.open(digest) : undefined;
    if (!blob) return this.blobs.write(digest, content, call);
    const pace = new Pace(content);
    try {
      await this.sendChunks(blob, params, pace, call);
    } catch (cause) {
      const error = StatusError.from(cause);
      if (call.signal.aborted || error.code === Code.UNAVAILABLE || isRefusal(error)) throw error;
      this.parts.log.debug({ blob: digest.toString(), cause: error.message }, 'sending a blob whole');
      await this.blobs.write(digest, pace.over(chunksOf(blob)), call);
    } finally {
      pace.close();
      blob.close();
    }
  }

  private async sendChunks(blob: OpenBlob, params: FastCdcParams, pace: Pace, call: Call): Promise<void> {
    const chunks = await this.parts.chunks.cut(blob, params, call.signal);
    const offsets = new Map<string, number>();
    let offset = 0;
    for (const chunk of chunks) {
      offsets.set(chunk.key, offset);
      offset += chunk.sizeBytes;
    }
    const send = async (chunk: Digest, own: Call): Promise<void> => {
      const start = offsets.get(chunk.key) as number;
      await this.blobs.write(chunk, pace.over(chunksOf(blob, start, start + chunk.sizeBytes)), own);
    };
    const distinct = [...new Map(chunks.map((chunk) => [chunk.key, chunk])).values()];
    const missing = await this.blobs.findMissing(distinct, call);
    await this.uploads.acquire(call.signal);
    try {
      const sent = inOrder(missing, send, call)[Symbol.asyncIterator]();
      while (!(await sent.next()).done);
    } finally {
      this.uploads.release();
    }
    await this.cluster.splice(blob.digest, { chunks, isFastCdc: true }, call);
  }
}

function suits({ sizeBytes, hash }: Digest, params: FastCdcParams): boolean {
  const listBytes = (sizeBytes / params.averageBytes) * (hash.length + DIGEST_FRAMING_BYTES);
  return sizeBytes > maxChunkBytes(params) && listBytes <= MAX_LIST_BYTES;
}

/**
 * The bytes come from the store, but a writer limits its rate and counts its progress by what is taken from its
 * stream. So as much is taken from it as is sent.
 */
class Pace {
  private readonly stream: AsyncIterator<Uint8Array>;
  private creditBytes = 0;
  private lastTurn = Promise.resolve(0);

  constructor(content: AsyncIterable<Uint8Array>) {
    this.stream = content[Symbol.asyncIterator]();
  }

  /** In pieces no larger than the stream's own, so that a slow link sees no bursts. */
  async *over(parts: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    for await (const part of parts) {
      for (let rest = part; rest.length > 0;) {
        const grantedBytes = await this.take(rest.length);
        yield rest.subarray(0, grantedBytes);
        rest = rest.subarray(grantedBytes);
      }
    }
  }

  close(): void {
    this.stream.return?.().catch(() => {});
  }

  private take(wantedBytes: number): Promise<number> {
    return (this.lastTurn = this.lastTurn.then(async () => {
      while (this.creditBytes === 0) {
        const next = await this.stream.next();
        this.creditBytes = next.done ? Infinity : next.value.length;
      }
      const grantedBytes = Math.min(wantedBytes, this.creditBytes);
      this.creditBytes -= grantedBytes;
      return grantedBytes;
    }));
  }
}
