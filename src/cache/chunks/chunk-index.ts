import { LRUCache } from 'lru-cache';
import { Code, hasCode, resourceExhausted } from '../../base/status-error.js';
import { cutBlob } from '../../reapi/cut-blob.js';
import { Digest } from '../../reapi/digest.js';
import type { FastCdcParams } from '../../reapi/fast-cdc.js';
import { StreamHasher } from '../../reapi/stream-hasher.js';
import type { BlobStore, OpenBlob } from '../../store/blob-store.js';
import { Semaphore } from '../../upstream/semaphore.js';
import { bytesOf } from '../blob-chunks.js';
import type { BoundedTable } from '../bounded-table.js';

/** A chunk is checked in memory. FastCDC's largest is this size. */
export const MAX_CHUNK_BYTES = 4 * 1024 * 1024;
/** Of one blob: about 100 GiB at the usual average. */
export const MAX_CHUNKS = 200_000;
const OFFSET_BYTES = 6;
const CUTS_AT_ONCE = 4;
const ROWS_PER_TURN = 1000;
const MAX_RECORDED_BLOBS = 4096;
const SIMILAR_SIZE_SHARE = 1 / 8;
/** A download waits for the guess to be cut, which takes seconds for this much. */
const MAX_GUESS_BYTES = 1024 * 1024 * 1024;

/** Where the chunks of stored blobs lie, so that they can be read without being stored. A row is only a hint. */
export class ChunkIndex {
  private readonly cuts = new Semaphore(CUTS_AT_ONCE);
  private readonly recorded = new LRUCache<string, true>({ max: MAX_RECORDED_BLOBS });

  constructor(
    private readonly store: BlobStore,
    /** Chunk → offset and blob. */
    private readonly places: BoundedTable,
    /** Parameters and blob → chunks. Only what was cut here, so it can be trusted. */
    private readonly lists: BoundedTable,
  ) {}

  /** Counts as a use of the blob that it lies in. */
  has(chunk: Digest): boolean {
    const place = this.placeOf(chunk);
    return place !== undefined && this.store.has(place.blob);
  }

  /** Keeps the chunk from eviction, alone or within a blob, until the returned function is called. */
  hold(chunk: Digest): () => void {
    const place = this.placeOf(chunk);
    return this.store.hold(place && this.store.contains(place.blob) ? place.blob : chunk);
  }

  /** The chunk's bytes, if a stored blob has them and their hash is right. */
  async read(chunk: Digest): Promise<Uint8Array | undefined> {
    const place = this.placeOf(chunk);
    const blob = place && this.store.open(place.blob);
    if (!place || !blob) return undefined;
    try {
      const bytes = await bytesOf(blob, place.offset, place.offset + chunk.sizeBytes);
      if (await isContentOf(chunk, bytes)) return bytes;
    } catch (error) {
      if (!hasCode(error, Code.DATA_LOSS)) throw error;
    } finally {
      blob.close();
    }
    void this.places.delete(chunk.toBytes());
    return undefined;
  }

  /** Notes that `blob` is `chunks` in a row. The newest blob with a chunk wins, as it will be evicted last. */
  async record(blob: Digest, chunks: readonly Digest[]): Promise<void> {
    this.recorded.set(blob.key, true);
    let offset = 0;
    for (const [index, chunk] of chunks.entries()) {
      const isPart = chunk.sizeBytes > 0 && chunk.sizeBytes < blob.sizeBytes;
      if (isPart && chunk.sizeBytes <= MAX_CHUNK_BYTES) {
        const key = chunk.toBytes();
        const place = Buffer.allocUnsafe(OFFSET_BYTES + blob.storedLength);
        blob.writeTo(place, place.writeUIntBE(offset, 0, OFFSET_BYTES));
        if (!this.places.get(key)?.value.equals(place)) void this.places.set(key, place);
      }
      offset += chunk.sizeBytes;
      if ((index + 1) % ROWS_PER_TURN === 0) await this.places.settled();
    }
  }

  /** The blob's chunks, which are in the index afterwards. */
  async cut(blob: OpenBlob, params: FastCdcParams, signal: AbortSignal): Promise<Digest[]> {
    const { digest } = blob;
    if (digest.sizeBytes / params.averageBytes > MAX_CHUNKS)
      throw resourceExhausted(`blob ${digest.toString()} has over ${MAX_CHUNKS} chunks; read it whole`);
    const key = Buffer.concat([Buffer.from(`${params.averageBytes}/${params.seed}/`), digest.toBytes()]);
    const chunks = this.listAt(key) ?? (await this.cutAfresh(key, blob, params, signal));
    await this.record(digest, chunks);
    return chunks;
  }

  /**
   * Cutting every blob as it is stored would slow all writes. So when a blob is wanted, this cuts the one that is
   * likeliest to be another version of it: a recent one of nearly its size, such as an output that was built here.
   */
  async cutSimilar(wanted: Digest, params: FastCdcParams, signal: AbortSignal): Promise<void> {
    if (wanted.sizeBytes > MAX_GUESS_BYTES) return;
    const distance = ({ sizeBytes }: Digest): number => Math.abs(sizeBytes - wanted.sizeBytes);
    const [nearest] = this.store
      .latestLargeBlobs()
      .filter((digest) => digest.fn === wanted.fn && !this.recorded.has(digest.key))
      .filter((digest) => distance(digest) <= SIMILAR_SIZE_SHARE * wanted.sizeBytes)
      .sort((one, other) => distance(one) - distance(other));
    const blob = nearest && this.store.open(nearest);
    if (!blob) return;
    try {
      await this.cut(blob, params, signal);
    } finally {
      blob.close();
    }
  }

  private async cutAfresh(
    key: Buffer,
    blob: OpenBlob,
    params: FastCdcParams,
    signal: AbortSignal,
  ): Promise<Digest[]> {
    await this.cuts.acquire(signal);
    try {
      const chunks = this.listAt(key) ?? (await cutBlob(blob, params, signal));
      void this.lists.set(key, Buffer.concat(chunks.map((chunk) => chunk.toBytes())));
      return chunks;
    } finally {
      this.cuts.release();
    }
  }

  private listAt(key: Buffer): Digest[] | undefined {
    const list = this.lists.get(key)?.value;
    if (!list) return undefined;
    const chunks: Digest[] = [];
    for (let offset = 0; offset < list.length;) {
      const chunk = Digest.readFrom(list, offset);
      chunks.push(chunk);
      offset += chunk.storedLength;
    }
    return chunks;
  }

  private placeOf(chunk: Digest): { blob: Digest; offset: number } | undefined {
    const row = chunk.sizeBytes <= MAX_CHUNK_BYTES ? this.places.get(chunk.toBytes())?.value : undefined;
    return row && { offset: row.readUIntBE(0, OFFSET_BYTES), blob: Digest.readFrom(row, OFFSET_BYTES) };
  }
}

export async function isContentOf(digest: Digest, bytes: Uint8Array): Promise<boolean> {
  if (bytes.length !== digest.sizeBytes) return false;
  const hasher = new StreamHasher(digest.fn, digest.sizeBytes);
  try {
    await hasher.update(bytes);
    return (await hasher.digest()) === digest.hash;
  } finally {
    hasher.discard();
  }
}
