import { createHash } from 'node:crypto';
import { basename } from 'node:path';
import { type Change, Kind } from './change.js';
import { outputFilesOf } from './compare-outputs.js';
import { type Difference, NO_LAST_RUN } from './examine.js';
import type { Miss } from './last-runs.js';
import type { Producers } from './producers.js';
import type { Run } from './run.js';
import { summarize } from './summary.js';

const MAX_LISTED_CHANGES = 20;

/** Why one action missed. */
export interface Finding {
  readonly miss: Miss;
  readonly summary: string;
  /** The first few, its own before those that other misses explain. */
  readonly changes: readonly Change[];
  readonly changeCount: number;
  readonly contradicts?: Run;
  /** The miss that it follows from, if nothing of its own changed. */
  readonly follows?: Miss;
  /** Equal for misses with one cause. */
  readonly causeKey?: string;
}

/** One edit is one cause, at whichever position or path each action has it. */
function keyOf(changes: readonly Change[]): string {
  const keys = changes.map(({ kind, name, before, after }) => {
    const place = kind === Kind.INPUT ? basename(name) : name;
    return JSON.stringify([kind, kind === Kind.ARGUMENT ? '' : place, before, after]);
  });
  const distinct = [...new Set(keys)].sort();
  return createHash('sha256').update(distinct.join()).digest('base64');
}

/** False only if the file is known to be as it was. */
function mayHaveChanged(path: string, { run, previous }: Miss): boolean {
  const content = outputFilesOf(run).get(path);
  return content === undefined || !previous || content !== outputFilesOf(previous).get(path);
}

function guessProducer(
  miss: Miss,
  args: readonly string[],
  producers: Producers,
): Pick<Finding, 'summary' | 'follows'> | undefined {
  for (const { path, producer } of producers.namedIn(args, miss)) {
    if (mayHaveChanged(path, producer))
      return { summary: `input ${path} probably changed`, follows: producer };
  }
  return undefined;
}

/** Parts an action's own changes from those that follow from other misses. */
export function conclude(miss: Miss, difference: Difference, producers: Producers): Finding {
  const { changes, reason, unseen, contradicts } = difference;
  const sources = changes.map((change) => producers.of(change, miss));
  const own = changes.filter((_, index) => !sources[index]);
  const inherited = changes.filter((_, index) => sources[index]);
  const listed = [...own, ...inherited].slice(0, MAX_LISTED_CHANGES);
  const base = { miss, changes: listed, changeCount: changes.length };

  if (contradicts) {
    const trigger = reason ?? summarize(changes.filter(({ kind }) => kind !== Kind.OUTPUT));
    return { ...base, contradicts, summary: `it gave different outputs for the same inputs (${trigger})` };
  }
  const firstStep = producers.firstStepOf(miss);
  if (firstStep) return { ...base, summary: 'a further step of the same action', follows: firstStep };
  if (own.length > 0) return { ...base, summary: summarize(own), causeKey: keyOf(own) };
  if (inherited.length > 0) return { ...base, summary: summarize(inherited), follows: sources.find(Boolean) };
  const summary = reason ?? NO_LAST_RUN;
  if (!unseen) return { ...base, summary, causeKey: summary };
  return { ...base, summary, ...guessProducer(miss, difference.arguments ?? [], producers) };
}
