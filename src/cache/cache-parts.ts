import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { BlobStore } from '../store/blob-store.js';
import type { BoundedTable } from './bounded-table.js';
import type { ChunkIndex } from './chunks/chunk-index.js';
import type { Downloads } from './downloads.js';
import type { ExistenceCache } from './existence-cache.js';
import type { UploadQueues } from './upload-queues.js';

/** What all routes share. Whatever must last is here, so that a route object can be dropped and made again. */
export interface CacheParts {
  readonly store: BlobStore;
  readonly clock: Clock;
  readonly log: Log;
  readonly chunks: ChunkIndex;
  readonly downloads: Downloads;
  readonly existence: ExistenceCache;
  readonly uploads: UploadQueues;
  readonly tables: Readonly<
    Record<
      | 'blobSizes'
      | 'opaqueEntries'
      | 'chunkPlaces'
      | 'chunkLists'
      | 'existence'
      | 'provenance'
      | 'sharedBlobs'
      | 'localResults'
      | 'upstreamResults'
      | 'capabilities'
      | 'offline',
      BoundedTable
    >
  >;
}
