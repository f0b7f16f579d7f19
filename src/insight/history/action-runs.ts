import type { ActionEvent } from '../../cache/request-observer.js';
import { admin, type re } from '../../reapi/messages.js';
import { clip } from './history-limits.js';
import { noteOutputs, plainDigest } from './result-outputs.js';

const { Outcome } = admin.ActionRun;

/** As much of a run as the counts need. */
export interface Verdict {
  readonly outcome: admin.ActionRun.Outcome;
  readonly failed: boolean;
}

/** Shared, so that a build's table of actions holds no object for each. */
const VERDICTS = [Outcome.MISSED, Outcome.HIT, Outcome.EXECUTED, Outcome.UPLOADED].flatMap((outcome) =>
  [false, true].map((failed) => ({ outcome, failed })),
);

export function verdictOf({ outcome, failed }: admin.IActionRun): Verdict {
  const known = VERDICTS.find((verdict) => verdict.outcome === outcome && verdict.failed === failed);
  return known ?? { outcome: Outcome.MISSED, failed: failed ?? false };
}

/** Whether a later call has the last word. A look-up does not undo the fact that this build ran the action. */
export function supersedes(later: Verdict, earlier: Verdict): boolean {
  if (hasRun(later) || !hasRun(earlier)) return true;
  return earlier.failed && later.outcome === Outcome.HIT;
}

/** What one call says of its action. */
export function runOfCall(event: ActionEvent, metadata: re.RequestMetadata): admin.IActionRun {
  const { action, result } = event;
  // A call that its client gave up, as on Ctrl-C or when a local run wins the race, has not failed.
  const error = event.error && !event.call.signal.aborted ? clip(event.error) : '';
  const run: admin.IActionRun = {
    routeKey: event.route.key,
    digestFunction: action.fn.id,
    action: action.toMessage(),
    target: clip(metadata.targetId),
    mnemonic: clip(metadata.actionMnemonic),
    configuration: clip(metadata.configurationId),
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

export function mergeRuns(earlier: admin.ActionRun, later: admin.ActionRun): admin.ActionRun {
  const merged = supersedes(later, earlier) ? later : earlier;
  merged.target = earlier.target || later.target;
  merged.mnemonic = earlier.mnemonic || later.mnemonic;
  merged.configuration = earlier.configuration || later.configuration;
  merged.startedAtMs = Math.min(earlier.startedAtMs, later.startedAtMs);
  merged.endedAtMs = Math.max(earlier.endedAtMs, later.endedAtMs);
  return merged;
}

function hasRun({ outcome }: Verdict): boolean {
  return outcome === Outcome.EXECUTED || outcome === Outcome.UPLOADED;
}

function outcomeOf({ type, result, wasCached }: ActionEvent): admin.ActionRun.Outcome {
  if (!result) return Outcome.MISSED;
  if (type === 'update') return Outcome.UPLOADED;
  return type === 'look-up' || wasCached ? Outcome.HIT : Outcome.EXECUTED;
}
