import type { Clock } from '../base/clock.js';
import type { UploadQueue } from '../cache/upload-queue.js';
import type { admin } from '../reapi/messages.js';

const POLL_MS = 100;
const MAX_LISTED_FAILURES = 100;

/** Leaves out the queues that have nothing to say. */
export function describeQueues(queues: readonly UploadQueue[], maxFailures = 0): admin.IUploadQueue[] {
  return queues
    .filter((queue) => queue.shouldQueue() || queue.backlog.count + queue.backlog.failed.size > 0)
    .map(({ backlog, problem }) => ({
      prefix: backlog.destination.prefix,
      name: backlog.destination.name,
      waiting: backlog.count,
      waitingBytes: backlog.sizeBytes,
      problem: backlog.count > 0 ? problem : undefined,
      failed: backlog.failed.size,
      failures: maxFailures > 0 ? listFailures(backlog, maxFailures) : [],
    }));
}

/** Results first, since they are what another machine will miss. */
function listFailures({ failed }: UploadQueue['backlog'], count: number): admin.IFailedUpload[] {
  return [...failed.values()]
    .sort((a, b) => b.kind.localeCompare(a.kind))
    .slice(0, count)
    .map(({ kind, instance, digest, failure }) => ({ kind, instance, digest: digest.toString(), failure }));
}

/** Reports progress until the queues are empty or have stalled. The failures in the last report are forgotten. */
export async function* flush(
  queues: readonly UploadQueue[],
  { stallMs, discards }: admin.FlushRequest,
  clock: Clock,
  signal: AbortSignal,
): AsyncIterable<admin.IFlushProgress> {
  const sum = (count: (queue: UploadQueue) => number): number =>
    queues.reduce((total, queue) => total + count(queue), 0);
  const sentBefore = sum(({ sentBytes }) => sentBytes);
  const sentBytes = (): number => sum((queue) => queue.sentBytes) - sentBefore;
  const discarded = discards ? sum((queue) => queue.discard()) : 0;
  const relaxers = queues.map(({ pacer }) => pacer.hurry());
  try {
    for (const queue of queues) queue.retryNow();
    let mark = -1;
    let movedAtMs = clock.nowMs();
    while (queues.some((queue) => queue.isConnected && queue.backlog.count > 0)) {
      const progress = sum((queue) => queue.progress);
      if (progress > mark) [mark, movedAtMs] = [progress, clock.nowMs()];
      if (clock.nowMs() - movedAtMs > stallMs) break;
      yield { queues: describeQueues(queues), sentBytes: sentBytes() };
      await clock.sleep(POLL_MS, signal);
    }
  } finally {
    for (const relax of relaxers) relax();
  }
  const report = describeQueues(queues, MAX_LISTED_FAILURES);
  for (const { backlog } of queues) for (const upload of backlog.failed.values()) backlog.remove(upload);
  await Promise.all(queues.map(({ backlog }) => backlog.saved));
  yield { queues: report, sentBytes: sentBytes(), discarded };
}
