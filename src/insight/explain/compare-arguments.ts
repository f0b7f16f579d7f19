import { maskArguments } from '../mask-secrets.js';
import { type Change, Kind, clip } from './change.js';

/** The positions, counted from `start`, of the words that `others` lacks. A word that comes twice counts twice. */
function lacking(words: readonly string[], others: readonly string[], start: number): number[] {
  const counts = new Map<string, number>();
  for (const word of others) counts.set(word, (counts.get(word) ?? 0) + 1);
  return words.flatMap((word, index) => {
    const count = counts.get(word) ?? 0;
    counts.set(word, count - 1);
    return count > 0 ? [] : [start + index];
  });
}

/** In linear time, as a link may have 100,000. `place` follows each position, as in " of a.params". */
export function compareArguments(before: readonly string[], after: readonly string[], place = ''): Change[] {
  const shorter = Math.min(before.length, after.length);
  let start = 0;
  while (start < shorter && before[start] === after[start]) start++;
  if (start === before.length && start === after.length) return [];
  let tail = 0;
  while (start + tail < shorter && before.at(-1 - tail) === after.at(-1 - tail)) tail++;
  const old = before.slice(start, before.length - tail);
  const current = after.slice(start, after.length - tail);
  const removed = lacking(old, current, start);
  const added = lacking(current, old, start);

  const show = (words: readonly string[], index: number | undefined): string | undefined =>
    index === undefined ? undefined : maskArguments(words.slice(Math.max(index - 1, 0), index + 1)).at(-1);
  const change = (from: number | undefined, to: number | undefined): Change =>
    clip({
      kind: Kind.ARGUMENT,
      name: `${to ?? from}${place}`,
      before: show(before, from),
      after: show(after, to),
    });
  // Only their order differs.
  if (removed.length + added.length === 0) return [change(start, start)];
  if (removed.length === added.length) return removed.map((from, index) => change(from, added[index]));
  return [...removed.map((from) => change(from, undefined)), ...added.map((to) => change(undefined, to))];
}
