import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { admin, type executionLog, type protobuf, type re } from '../../reapi/messages.js';
import type { ExecutionLog } from './execution-log.js';
import type { Inquiry } from './inquiry.js';

const { Outcome } = admin.ActionRun;

export const TEST_MNEMONIC = 'TestRunner';

export interface Logged {
  readonly log: ExecutionLog;
  readonly spawn: executionLog.Spawn;
}

/** One action in one build, as the history, the execution log or both know it. */
export interface Run {
  readonly record: admin.ActionRun;
  readonly logged?: Logged;
}

export function isMiss({ record, logged }: Run): boolean {
  return record.outcome !== Outcome.HIT && !logged?.spawn.isHit;
}

export function hasFailed({ record, logged }: Run): boolean {
  return (logged?.spawn.exitCode ?? record.exitCode) !== 0;
}

export function isSameAction(a: Run, b: Run): boolean {
  return Boolean(a.record.action?.hash) && a.record.action?.hash === b.record.action?.hash;
}

export function digestIn({ record }: Run, message: re.IDigest | null | undefined): Digest {
  return Digest.fromMessage(DigestFunction.ofRequest(record.digestFunction, message?.hash), message);
}

function toMs(time: protobuf.IDuration | null | undefined): number {
  return (time?.seconds ?? 0) * 1000 + Math.floor((time?.nanos ?? 0) / 1e6);
}

/** For an action that Bazel did not ask the daemon about. */
function recordOf(build: admin.Build, spawn: executionLog.Spawn): admin.ActionRun {
  const startedAtMs = toMs(spawn.times?.start) || build.startedAtMs;
  return new admin.ActionRun({
    buildId: build.id,
    action: spawn.action?.hash ? { hash: spawn.action.hash, sizeBytes: spawn.action.sizeBytes } : undefined,
    target: spawn.target,
    mnemonic: spawn.mnemonic,
    outcome: spawn.isHit ? Outcome.HIT : Outcome.MISSED,
    startedAtMs,
    endedAtMs: startedAtMs + toMs(spawn.times?.total),
    exitCode: spawn.exitCode,
  });
}

/** In the order of their starts. */
export async function joinRuns(
  build: admin.Build,
  records: readonly admin.ActionRun[],
  log: ExecutionLog | undefined,
  inquiry: Inquiry,
): Promise<Run[]> {
  if (!log) return records.map((record) => ({ record }));
  const byAction = new Map(records.map((record) => [record.action?.hash, record]));
  const unlogged = new Set(records);
  const runs: Run[] = [];
  for (const spawn of log.spawns) {
    await inquiry.pause();
    const record = byAction.get(spawn.action?.hash ?? '');
    const isRecorded = record !== undefined && unlogged.delete(record);
    runs.push({ record: isRecorded ? record : recordOf(build, spawn), logged: { log, spawn } });
  }
  for (const record of unlogged) runs.push({ record });
  return runs.sort((a, b) => a.record.startedAtMs - b.record.startedAtMs);
}
