import type { Digest } from '../reapi/digest.js';
import type { BlobStore } from '../store/blob-store.js';
import { isOffline } from '../upstream/offline-error.js';
import type { Reachability } from '../upstream/reachability.js';
import type { RouteBlobs } from './route.js';
import type { UploadQueue } from './upload-queue.js';

export interface OfflineWritesParts {
  readonly reachability: Reachability;
  readonly queue: UploadQueue;
  readonly instance: string;
  readonly store: BlobStore;
}

/** `inner` queues the writes that begin during an outage. This adds those that one overtakes. */
export function withOfflineWrites(
  inner: RouteBlobs,
  { reachability, queue, instance, store }: OfflineWritesParts,
): RouteBlobs {
  // So a client hands over what it has. The queue asks the cluster before it sends anything.
  const unknown = (digests: readonly Digest[]): Digest[] =>
    digests.filter((digest) => !inner.isKnownUpstream(digest));
  return {
    ...inner,
    isOfflineForLong: () => reachability.isLasting,

    async findMissing(digests, call) {
      try {
        return await inner.findMissing(digests, call);
      } catch (error) {
        if (!isOffline(error)) throw error;
        return unknown(digests);
      }
    },

    async write(digest, chunks, call) {
      const release = store.hold(digest);
      let receivedBytes = 0;
      async function* counted(): AsyncIterable<Uint8Array> {
        for await (const chunk of chunks) {
          receivedBytes += chunk.length;
          yield chunk;
        }
      }
      try {
        await inner.write(digest, counted(), call);
      } catch (error) {
        // The copy here may be another route's, which a guest must not get sent by naming it.
        if (!isOffline(error) || receivedBytes < digest.sizeBytes || !store.has(digest)) throw error;
        await queue.addBlob(instance, digest, call);
      } finally {
        release();
      }
    },

    async writeBatch(blobs, call) {
      try {
        const failures = await inner.writeBatch(blobs, call);
        if (!failures.some(isOffline)) return failures;
      } catch (error) {
        if (!isOffline(error)) throw error;
      }
      return inner.writeBatch(blobs, call);
    },
  };
}
