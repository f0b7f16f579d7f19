import { admin } from '../../reapi/messages.js';
import { maskValue } from '../mask-secrets.js';

export const { Kind } = admin.Change;

const MAX_SHOWN_CHARS = 200;
const LEAD_CHARS = 60;

/** Its values are masked already, so two that differ may read alike. */
export interface Change {
  readonly kind: admin.Change.Kind;
  readonly name: string;
  readonly before: string | undefined;
  readonly after: string | undefined;
}

/** Cuts long values, such as scripts, to where they first differ. Mask first: a cut secret has no shape. */
export function clip(change: Change): Change {
  const { before = '', after = '' } = change;
  if (Math.max(before.length, after.length) <= MAX_SHOWN_CHARS) return change;
  let common = 0;
  while (common < before.length && before[common] === after[common]) common++;
  const start = Math.max(common - LEAD_CHARS, 0);
  const end = start + MAX_SHOWN_CHARS;
  const cut = (text: string | undefined): string | undefined =>
    text && `${start > 0 ? '…' : ''}${text.slice(start, end)}${text.length > end ? '…' : ''}`;
  return { ...change, before: cut(change.before), after: cut(change.after) };
}

/** By name. */
export function compareValues(
  kind: admin.Change.Kind,
  before: ReadonlyMap<string, string>,
  after: ReadonlyMap<string, string>,
): Change[] {
  const names: string[] = [];
  for (const [name, value] of before) if (after.get(name) !== value) names.push(name);
  for (const name of after.keys()) if (!before.has(name)) names.push(name);
  // A file named "token" has a digest like any other.
  const isFile = kind === Kind.INPUT || kind === Kind.OUTPUT;
  return names.sort().map((name) => {
    const show = (value: string | undefined): string | undefined =>
      value === undefined || isFile ? value : maskValue(name, value);
    return clip({ kind, name, before: show(before.get(name)), after: show(after.get(name)) });
  });
}
