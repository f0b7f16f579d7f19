import type { ActionEvent } from '../../cache/request-observer.js';
import { admin, encode, re } from '../../reapi/messages.js';
import { type CallOrigin, decodeRequestMetadata } from '../../reapi/request-metadata.js';
import { maskText } from '../mask-secrets.js';
import { MAX_TEXT_LENGTH, clip } from './history-limits.js';
import { noteOutputs, plainDigest } from './result-outputs.js';

const { Outcome } = admin.ActionRun;

const NO_LABELS = new Uint8Array();

/** As much of a run as the counts need. */
export interface Verdict {
  readonly outcome: admin.ActionRun.Outcome;
  readonly failed: boolean;
}

/** By outcome. They are shared, so that a build's table of actions holds no object for each. */
const PASSED: Verdict[] = [];
const FAILED: Verdict[] = [];

export function verdictOf(run: admin.IActionRun): Verdict {
  const outcome = run.outcome ?? Outcome.MISSED;
  const failed = run.failed ?? false;
  return ((failed ? FAILED : PASSED)[outcome] ??= { outcome, failed });
}

/** Whether a later call has the last word. A look-up does not undo the fact that this build ran the action. */
export function supersedes(later: Verdict, earlier: Verdict): boolean {
  return hasRun(later) || !hasRun(earlier);
}

/** What one call says of its action. */
export function runOfCall(event: ActionEvent, origin: CallOrigin): admin.IActionRun {
  const { action, result } = event;
  // A call that its client gave up, as on Ctrl-C or when a local run wins the race, has not failed.
  // The text goes to the disk, and a cluster may have echoed a credential in it.
  const error = event.error && !event.call.signal.aborted ? clip(maskText(event.error)) : '';
  const run: admin.IActionRun = {
    routeKey: event.route.key,
    digestFunction: action.fn.id,
    action: action.toMessage(),
    labels: clippedLabels(origin.labels()),
    outcome: outcomeOf(event),
    startedAtMs: Math.round(event.startedAtMs),
    endedAtMs: Math.round(event.endedAtMs),
    exitCode: result?.exitCode ?? 0,
    error,
    failed: Boolean(result?.exitCode) || (event.type === 'execution' && error !== ''),
    stdout: plainDigest(result?.stdoutDigest),
    stderr: plainDigest(result?.stderrDigest),
  };
  if (result) noteOutputs(run, result);
  return run;
}

/** Turns a stored call's labels into fields. */
export function readLabels(run: admin.ActionRun): void {
  const metadata = decodeRequestMetadata(run.labels);
  run.target = metadata?.targetId ?? '';
  run.mnemonic = metadata?.actionMnemonic ?? '';
  run.configuration = metadata?.configurationId ?? '';
  run.labels = NO_LABELS;
}

export function mergeRuns(earlier: admin.ActionRun, later: admin.ActionRun): admin.ActionRun {
  const merged = supersedes(later, earlier) ? later : earlier;
  merged.target = earlier.target || later.target;
  merged.mnemonic = earlier.mnemonic || later.mnemonic;
  merged.configuration = earlier.configuration || later.configuration;
  merged.startedAtMs = Math.min(earlier.startedAtMs, later.startedAtMs);
  merged.endedAtMs = Math.max(earlier.endedAtMs, later.endedAtMs);
  return merged;
}

function clippedLabels(labels: Buffer): Buffer {
  if (labels.length <= MAX_TEXT_LENGTH) return labels;
  const metadata = decodeRequestMetadata(labels);
  return encode(re.RequestMetadata, {
    actionMnemonic: clip(metadata?.actionMnemonic),
    targetId: clip(metadata?.targetId),
    configurationId: clip(metadata?.configurationId),
  });
}

function hasRun({ outcome }: Verdict): boolean {
  return outcome === Outcome.EXECUTED || outcome === Outcome.UPLOADED;
}

function outcomeOf({ type, result, wasCached }: ActionEvent): admin.ActionRun.Outcome {
  if (!result) return Outcome.MISSED;
  if (type === 'update') return Outcome.UPLOADED;
  return type === 'look-up' || wasCached ? Outcome.HIT : Outcome.EXECUTED;
}
