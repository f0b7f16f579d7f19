import { admin } from '../../reapi/messages.js';
import { type Change, Kind, compareValues } from './change.js';
import { compareArguments } from './compare-arguments.js';
import { type Side, compareInputs } from './compare-inputs.js';
import { compareOutputs } from './compare-outputs.js';
import { type Definition, loggedDefinition, storedDefinition } from './definition.js';
import type { Miss } from './last-runs.js';
import type { RouteReader } from './route-reader.js';
import { type Run, TEST_MNEMONIC, hasFailed, isSameAction } from './run.js';

const { Outcome } = admin.ActionRun;

/** How a miss differs from its last run. */
export interface Difference {
  readonly changes: readonly Change[];
  /** Why it ran, when no change says so. */
  readonly reason?: string;
  /** What could not be compared. */
  readonly unseen?: 'inputs' | 'action';
  /** With unseen inputs, these are the only hint at what it reads. */
  readonly arguments?: readonly string[];
  /** An earlier run with the same inputs and other outputs. Those outputs are among the changes. */
  readonly contradicts?: Run;
}

export const NO_LAST_RUN = 'no earlier run is known';

async function definitionOf(run: Run, reader: RouteReader): Promise<Definition | undefined> {
  return (await storedDefinition(run, reader)) ?? (run.logged && loggedDefinition(run.logged));
}

async function compareSides(before: Side, after: Side, reader: RouteReader): Promise<Difference> {
  const [old, current] = [before.definition, after.definition];
  const inputs = await compareInputs(before, after, reader);
  const declared = ({ outputPaths }: Definition): Map<string, string> =>
    new Map(outputPaths.map((path) => [path, 'declared']));
  const haveOneSource = !old.inputRoot === !current.inputRoot;
  const changes = [
    ...compareValues(Kind.ENVIRONMENT, old.environment, current.environment),
    ...compareValues(Kind.PLATFORM, old.platform, current.platform),
    ...compareArguments(old.arguments, current.arguments),
    ...(inputs ?? []),
    ...(haveOneSource ? compareValues(Kind.OUTPUT, declared(old), declared(current)) : []),
    ...(haveOneSource ? compareValues(Kind.OTHER, old.settings, current.settings) : []),
  ];
  return inputs ? { changes } : { changes, unseen: 'inputs', arguments: current.arguments };
}

/** Two logs come first, as they need no cluster. The Actions hold a little more, such as the salt. */
async function compareActions(previous: Run, run: Run, reader: RouteReader): Promise<Difference | 'same'> {
  if (isSameAction(previous, run)) return 'same';
  if (previous.logged && run.logged) {
    const before = { run: previous, definition: loggedDefinition(previous.logged) };
    const difference = await compareSides(before, { run, definition: loggedDefinition(run.logged) }, reader);
    if (difference.changes.length > 0) return difference;
    if (!difference.unseen && (!previous.record.action || !run.record.action)) return 'same';
  }
  const [old, current] = await Promise.all([definitionOf(previous, reader), definitionOf(run, reader)]);
  if (!old || !current) {
    const reason = `it changed, but ${old ? 'this' : 'its last'} run's command cannot be seen`;
    return { changes: [], reason, unseen: 'action', arguments: (current ?? old)?.arguments };
  }
  const difference = await compareSides(
    { run: previous, definition: old },
    { run, definition: current },
    reader,
  );
  if (difference.changes.length > 0) return difference;
  if (!difference.unseen) return { ...difference, reason: 'it changed, but not in its command or its files' };
  const reason =
    old.inputRoot && current.inputRoot
      ? 'its inputs changed, but which cannot be seen'
      : 'its command is the same, and its inputs cannot be seen';
  return { ...difference, reason };
}

async function whyAgain(previous: Run, run: Run, reader: RouteReader): Promise<string> {
  const definition = run.logged ? loggedDefinition(run.logged) : await storedDefinition(run, reader);
  if (definition?.isCacheable === false) return 'it may not be cached';
  if (hasFailed(previous) || previous.record.error) return 'its last run failed';
  if (run.record.routeKey === '') return 'Bazel did not ask the cache';
  if (previous.record.outcome === Outcome.MISSED) return 'its last run uploaded no result';
  if (previous.record.routeKey !== run.record.routeKey) return 'its last run used another cache';
  return 'its result was evicted, or the build did not accept cached results';
}

/** A test's outputs hold its timings, so they always differ. */
async function contradictions(twin: Run | undefined, run: Run, reader: RouteReader): Promise<Change[]> {
  if (!twin || hasFailed(twin) || hasFailed(run) || run.record.mnemonic === TEST_MNEMONIC) return [];
  return compareOutputs(twin, run, reader);
}

export async function examine({ run, previous, twin }: Miss, reader: RouteReader): Promise<Difference> {
  if (!previous) return { changes: [], reason: NO_LAST_RUN };
  const difference = await compareActions(previous, run, reader);
  if (difference === 'same') {
    const changes = await contradictions(previous, run, reader);
    const reason = `nothing changed, but ${await whyAgain(previous, run, reader)}`;
    return { changes, reason, contradicts: changes.length > 0 ? previous : undefined };
  }
  const outputs = await contradictions(twin, run, reader);
  if (outputs.length === 0) return difference;
  return { ...difference, changes: [...difference.changes, ...outputs], contradicts: twin };
}
