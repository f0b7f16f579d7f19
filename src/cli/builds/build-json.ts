import { join } from 'node:path';
import { admin, type re } from '../../reapi/messages.js';

const { Outcome, Presence } = admin.ActionRun;

const OUTCOME_NAMES = new Map([
  [Outcome.HIT, 'hit'],
  [Outcome.MISSED, 'missed'],
  [Outcome.EXECUTED, 'executed'],
  [Outcome.UPLOADED, 'uploaded'],
]);

export function outcomeName({ outcome }: admin.ActionRun): string {
  return OUTCOME_NAMES.get(outcome) ?? 'unknown';
}

export function digestText(digest: re.IDigest | null | undefined): string | null {
  return digest ? `${digest.hash}/${digest.sizeBytes}` : null;
}

/** Nothing if there is no folder that would open. */
export function folderOf({ path, presence }: admin.ActionRun, mountPath: string): string | null {
  return mountPath && path && presence !== Presence.ABSENT ? join(mountPath, path) : null;
}

/** A failure is not cached, so its folder has no `stdout` or `stderr`. They are in the mount as blobs. */
export function streamPathOf(
  run: admin.ActionRun,
  stream: 'stdout' | 'stderr',
  mountPath: string,
): string | null {
  const { hash, sizeBytes } = run[stream] ?? {};
  if (!mountPath || !run.path || !sizeBytes || !/^[0-9a-f]+$/.test(hash ?? '')) return null;
  return join(mountPath, run.path, '../../file', `${hash}-${sizeBytes}`);
}

function timesOf({ startedAtMs, endedAtMs }: admin.Build | admin.ActionRun): object {
  return { startedAt: new Date(startedAtMs).toISOString(), durationMs: endedAtMs - startedAtMs };
}

export function buildJson(build: admin.Build): object {
  return {
    id: build.id,
    tool: build.tool || null,
    workspace: build.workspace || null,
    ...timesOf(build),
    hits: build.hits,
    misses: build.misses,
    failures: build.failures,
    droppedActions: build.droppedActions,
    readBytes: build.readBytes,
    writtenBytes: build.writtenBytes,
    downloadedBytes: build.downloadedBytes,
    uploadedBytes: build.uploadedBytes,
    savedBytes: build.savedBytes,
    reusedBytes: build.reusedBytes,
    lazyBytes: build.lazyBytes,
  };
}

export function actionJson(run: admin.ActionRun, mountPath: string): object {
  return {
    digest: digestText(run.action),
    target: run.target || null,
    mnemonic: run.mnemonic || null,
    configuration: run.configuration || null,
    outcome: outcomeName(run),
    failed: run.failed,
    exitCode: run.outcome === Outcome.MISSED ? null : run.exitCode,
    error: run.error || null,
    ...timesOf(run),
    outputCount: run.outputCount,
    outputBytes: run.outputBytes,
    path: folderOf(run, mountPath),
    stdoutPath: streamPathOf(run, 'stdout', mountPath),
    stderrPath: streamPathOf(run, 'stderr', mountPath),
  };
}
