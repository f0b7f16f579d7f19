import type { admin } from '../../reapi/messages.js';
import type { Downloaders } from './downloaders.js';
import type { Meters } from './meters.js';
import { totalsOf, trafficOf } from './totals.js';

const MAX_LISTED_TRANSFERS = 100;

/** What `top` shows, less the upload queues. */
export function currentActivity(meters: Meters, downloaders: Downloaders): admin.ICurrentActivity {
  const running = [...meters.cache.transfers].flatMap(([prefix, transfers]) =>
    [...transfers.running].map((transfer) => ({ prefix, ...transfer })),
  );
  const oldest = running.sort((a, b) => a.startMs - b.startMs).slice(0, MAX_LISTED_TRANSFERS);
  return {
    startedAtMs: meters.startedAtMs,
    ...trafficOf(totalsOf(meters)),
    mountOperations: [...meters.mount.operations.values()].reduce((sum, { count }) => sum + count, 0),
    transferCount: running.length,
    transfers: oldest.map(({ prefix, isUpload, digests, doneBytes, startMs }) => ({
      prefix,
      isUpload,
      digest: digests[0]?.toString(),
      blobs: digests.length,
      sizeBytes: digests.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0),
      doneBytes,
      durationMs: Math.round(performance.now() - startMs),
      path: isUpload ? undefined : digests.map(({ key }) => downloaders.pathOf(key)).find(Boolean),
    })),
    processes: downloaders.list(),
    executor: meters.executor.state(),
  };
}
