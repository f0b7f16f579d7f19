import type { Digest } from '../../reapi/digest.js';
import { DEFAULT_FAST_CDC } from '../../reapi/fast-cdc.js';
import type { BlobStore } from '../../store/blob-store.js';
import { LocalBlobs } from '../local-blobs.js';
import type { RouteBlobs } from '../route.js';
import type { ChunkIndex } from './chunk-index.js';
import { ChunkReads } from './chunk-reads.js';

const MIN_CHUNK_BYTES = DEFAULT_FAST_CDC.averageBytes / 4;

/**
 * A local route's blobs, among which are the chunks of each. A client reads a chunk in place. But an open file, a result
 * or an action that names one pins and holds it by its own digest, so for them it is stored.
 */
export function localBlobsAndChunks(store: BlobStore, index: ChunkIndex): RouteBlobs {
  const local = new LocalBlobs(store);
  const reads = new ChunkReads(local, index);
  const extract = async (digest: Digest): Promise<boolean> => {
    const bytes = await index.read(digest);
    if (bytes) await store.put(digest, bytes);
    return bytes !== undefined;
  };
  return {
    read: (digest, range, call) => reads.read(digest, range, call),
    readBatch: (digests, call) => reads.readBatch(digests, call),
    write: (digest, chunks, call) => local.write(digest, chunks, call),
    writeBatch: (blobs) => local.writeBatch(blobs),
    isKnownUpstream: () => local.isKnownUpstream(),
    findMissingUpstream: (digests) => local.findMissingUpstream(digests),
    repair: () => local.repair(),
    open: async (digest) => {
      const blob = store.open(digest);
      if (blob) return blob;
      await extract(digest);
      return local.open(digest);
    },
    findMissing: async (digests) => {
      const missing: Digest[] = [];
      for (const digest of await local.findMissing(digests)) {
        if (!index.has(digest) || !(await extract(digest))) missing.push(digest);
      }
      return missing;
    },
    findUnreadable: async (digests) => {
      // The index goes first where a chunk is likely, so that its uploaded copy goes unused and is evicted.
      const rest = digests.filter((digest) => digest.sizeBytes < MIN_CHUNK_BYTES || !index.has(digest));
      return (await local.findMissing(rest)).filter((digest) => !index.has(digest));
    },
  };
}
