import type { admin } from '../../reapi/messages.js';

/** Every key is always there, which a decoded message does not promise. */
export function activityJson(activity: admin.CurrentActivity): unknown {
  const { hits, misses, downloadedBytes, uploadedBytes, localBytes, mountOperations, transferCount } =
    activity;
  return {
    startedAt: new Date(activity.startedAtMs).toISOString(),
    actions: {
      hits,
      misses,
      running: activity.executor?.running ?? 0,
      queued: activity.executor?.queued ?? 0,
    },
    downloadedBytes,
    uploadedBytes,
    localBytes,
    mountOperations,
    processes: activity.processes.map(({ pid, name, waiting, blobs, sizeBytes, path }) => ({
      pid: pid || null,
      name: name || null,
      waiting,
      blobs,
      sizeBytes,
      path,
    })),
    uploadQueues: activity.uploadQueues.map(({ prefix, waiting, waitingBytes, failed, problem }) => ({
      prefix,
      waiting,
      waitingBytes,
      failed,
      problem: problem || null,
    })),
    transferCount,
    transfers: activity.transfers.map(
      ({ isUpload, prefix, digest, blobs, sizeBytes, doneBytes, durationMs, path }) => ({
        direction: isUpload ? 'upload' : 'download',
        prefix,
        digest,
        blobs,
        sizeBytes,
        doneBytes,
        durationMs,
        path: path || null,
      }),
    ),
  };
}
