import { isRunfile, shortPath } from './bazel-paths.js';
import { type Change, Kind } from './change.js';

const MAX_NAMED_CHANGES = 2;
const MAX_QUOTED_CHARS = 40;

export const NOUNS: Readonly<Record<Change['kind'], string>> = {
  [Kind.INPUT]: 'input',
  [Kind.ARGUMENT]: 'argument',
  [Kind.ENVIRONMENT]: 'environment variable',
  [Kind.PLATFORM]: 'platform property',
  [Kind.OUTPUT]: 'output',
  [Kind.OTHER]: 'setting',
};

function subjectOf({ kind, name, before, after }: Change): string {
  if (kind === Kind.INPUT && isRunfile(name)) return `runfile ${shortPath(name)}`;
  const isShort = (word: string | undefined): boolean => !word || word.length <= MAX_QUOTED_CHARS;
  const isQuoted = kind === Kind.ARGUMENT && isShort(before) && isShort(after);
  return `${NOUNS[kind]} ${isQuoted ? JSON.stringify(before ?? after) : name}`;
}

function describe(change: Change): string {
  const subject = subjectOf(change);
  if (change.before === undefined) return `${subject} was added`;
  if (change.after === undefined) return `${subject} was removed`;
  const isQuoted = subject.endsWith('"') && change.kind === Kind.ARGUMENT && change.before !== change.after;
  return isQuoted ? `${subject} became ${JSON.stringify(change.after)}` : `${subject} changed`;
}

/** One line, as in "input src/a.c changed". */
export function summarize(changes: readonly Change[]): string {
  const named = changes.slice(0, MAX_NAMED_CHANGES).map(describe).join(', ');
  const rest = changes.length - MAX_NAMED_CHANGES;
  return rest > 0 ? `${named}, and ${rest} more` : named;
}
