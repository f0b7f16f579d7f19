import { LRUCache } from 'lru-cache';
import type { Log } from '../../base/log.js';
import { StatusError, dataLoss } from '../../base/status-error.js';
import { type BlobAccess, WHOLE_BLOB } from '../../reapi/blob-access.js';
import type { Call } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { Semaphore } from '../../upstream/semaphore.js';
import type { UpstreamChunks } from '../../upstream/upstream.js';
import { gather } from '../blob-chunks.js';
import { type ChunkIndex, MAX_CHUNKS, MAX_CHUNK_BYTES, isContentOf } from './chunk-index.js';
import { inOrder } from './in-order.js';

/** A cluster may have to read the whole blob to split it, and Bazel gives up on 60 s of silence. */
const SPLIT_TIMEOUT_MS = 20_000;
const ASSEMBLIES_AT_ONCE = 8;
const MAX_MISLISTED_BLOBS = 1024;

/** Reads a large blob from a cluster, but for the chunks that stored blobs have. The caller checks the whole. */
export class ChunkedDownload {
  private readonly assemblies = new Semaphore(ASSEMBLIES_AT_ONCE);
  /** The lists of blobs on their way, which count only once the blob proves right. */
  private readonly unproven = new LRUCache<string, Digest[]>({
    maxSize: MAX_CHUNKS,
    sizeCalculation: (chunks) => chunks.length,
  });
  private readonly mislisted = new LRUCache<string, true>({ max: MAX_MISLISTED_BLOBS });

  constructor(
    private readonly blobs: BlobAccess,
    private readonly cluster: UpstreamChunks,
    private readonly index: ChunkIndex,
    private readonly log: Log,
  ) {}

  async *read(digest: Digest, offset: number, call: Call): AsyncIterable<Uint8Array> {
    const chunks = await this.listOf(digest, call);
    if (chunks) this.unproven.set(digest.key, chunks);
    let position = offset;
    // With nothing to reuse, one stream is cheaper than a call for each chunk.
    if (chunks?.some((chunk) => this.index.has(chunk))) {
      await this.assemblies.acquire(call.signal);
      try {
        for await (const bytes of this.assemble(chunks, offset, call)) {
          position += bytes.length;
          yield bytes;
        }
        return;
      } catch (cause) {
        this.giveUp(digest, cause, call);
      } finally {
        this.assemblies.release();
      }
    }
    yield* this.blobs.read(digest, { offset: position }, call);
  }

  /** Takes the verdict on a blob that `read` gave. After a wrong one, the next read is plain. */
  judge(digest: Digest, isRight: boolean): void {
    const chunks = this.unproven.get(digest.key);
    if (!chunks) return;
    this.unproven.delete(digest.key);
    if (!isRight) this.mislisted.set(digest.key, true);
    else {
      this.index
        .record(digest, chunks)
        .catch((err: unknown) => this.log.warn({ err }, 'could not note the chunks of a blob'));
    }
  }

  private async listOf(digest: Digest, call: Call): Promise<Digest[] | undefined> {
    const { splits, params } = await this.cluster.support(call);
    if (!splits || this.mislisted.has(digest.key)) return undefined;
    const known = this.unproven.get(digest.key);
    if (known) return known;
    const patience = new AbortController();
    const timer = setTimeout(() => patience.abort(), SPLIT_TIMEOUT_MS);
    try {
      const signal = AbortSignal.any([call.signal, patience.signal]);
      const { chunks, isFastCdc } = await this.cluster.split(digest, { ...call, signal });
      if (chunks.some((chunk) => chunk.sizeBytes > MAX_CHUNK_BYTES)) return undefined;
      const isMostlyNew = chunks.filter((chunk) => this.index.has(chunk)).length < chunks.length / 2;
      if (params && isFastCdc && isMostlyNew) await this.index.cutSimilar(digest, params, call.signal);
      return chunks;
    } catch (cause) {
      this.giveUp(digest, cause, call);
      return undefined;
    } finally {
      clearTimeout(timer);
    }
  }

  private async *assemble(chunks: readonly Digest[], offset: number, call: Call): AsyncIterable<Uint8Array> {
    let skipBytes = offset;
    let first = 0;
    for (const { sizeBytes } of chunks) {
      if (sizeBytes > skipBytes) break;
      skipBytes -= sizeBytes;
      first++;
    }
    const wanted = chunks.slice(first).filter((chunk) => chunk.sizeBytes > 0);
    for await (const bytes of inOrder(wanted, (chunk, own) => this.obtain(chunk, own), call)) {
      yield bytes.subarray(skipBytes);
      skipBytes = 0;
    }
  }

  private async obtain(chunk: Digest, call: Call): Promise<Uint8Array> {
    const held = await this.index.read(chunk);
    if (held) return held;
    const bytes = await gather(chunk, this.blobs.read(chunk, WHOLE_BLOB, call));
    if (!(await isContentOf(chunk, bytes))) throw dataLoss(`chunk ${chunk.toString()} came with wrong bytes`);
    return bytes;
  }

  /** Whatever went wrong, the plain read either mends it or reports it. */
  private giveUp(digest: Digest, cause: unknown, call: Call): void {
    if (call.signal.aborted) throw StatusError.from(call.signal.reason);
    const { message } = StatusError.from(cause);
    this.log.debug({ blob: digest.toString(), cause: message }, 'reading a blob without its chunks');
  }
}
