import { setImmediate } from 'node:timers/promises';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { admin } from '../../reapi/messages.js';
import type { BlobRef } from './blob-ref.js';

const { Outcome } = admin.ActionRun;
const RUNS_PER_TURN = 5000;

export const RUN_STATES = ['failed', 'executed', 'uploaded', 'missed', 'hit'] as const;
export type RunState = (typeof RUN_STATES)[number];

export interface RunFilter {
  readonly state: RunState | undefined;
  /** Part of a target, a mnemonic or a listed output's path, or the start of an action's hash. */
  readonly text: string;
  readonly slowestFirst: boolean;
}

export interface RunSelection {
  /** Failures first. */
  readonly runs: readonly admin.ActionRun[];
  /** Of the runs that match the filter's text. */
  readonly counts: Readonly<Record<RunState, number>>;
}

export function hasFailed(run: admin.IActionRun): boolean {
  return run.failed ?? false;
}

export function hasResult(run: admin.IActionRun): boolean {
  return (run.outcome ?? Outcome.MISSED) !== Outcome.MISSED;
}

export function stateOf(run: admin.IActionRun): RunState {
  if (hasFailed(run)) return 'failed';
  if (run.outcome === Outcome.HIT) return 'hit';
  if (run.outcome === Outcome.EXECUTED) return 'executed';
  return run.outcome === Outcome.UPLOADED ? 'uploaded' : 'missed';
}

export function elapsedMsOf({ startedAtMs, endedAtMs }: admin.IActionRun | admin.IBuild): number {
  return Math.max((endedAtMs ?? 0) - (startedAtMs ?? 0), 0);
}

export function actionOf(run: admin.IActionRun): BlobRef {
  const fn = DigestFunction.ofRequest(run.digestFunction, run.action?.hash ?? '');
  return { routeKey: run.routeKey ?? '', digest: Digest.fromMessage(fn, run.action) };
}

function mentions(run: admin.ActionRun, text: string): boolean {
  const names = [run.target, run.mnemonic, ...run.outputs.map(({ path }) => path ?? '')];
  return (
    Boolean(run.action?.hash?.startsWith(text)) || names.some((name) => name.toLowerCase().includes(text))
  );
}

export async function selectRuns(all: readonly admin.ActionRun[], filter: RunFilter): Promise<RunSelection> {
  const text = filter.text.trim().toLowerCase();
  const counts = { failed: 0, executed: 0, uploaded: 0, missed: 0, hit: 0 };
  const failures: admin.ActionRun[] = [];
  const others: admin.ActionRun[] = [];
  for (const [index, run] of all.entries()) {
    if (index % RUNS_PER_TURN === 0) await setImmediate();
    if (text !== '' && !mentions(run, text)) continue;
    const state = stateOf(run);
    counts[state]++;
    if ((filter.state ?? state) === state) (state === 'failed' ? failures : others).push(run);
  }
  if (filter.slowestFirst) {
    for (const runs of [failures, others]) runs.sort((a, b) => elapsedMsOf(b) - elapsedMsOf(a));
  }
  return { runs: failures.concat(others), counts };
}
