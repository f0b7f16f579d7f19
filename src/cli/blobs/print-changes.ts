import { type DirectoryChange, haveSameProperties } from '../../reapi/directory-diff.js';
import type { DirectoryEntry } from '../../reapi/directory.js';
import { paint, printJson, printable } from '../terminal.js';
import { describeProperties, kindOf } from './describe.js';
import { writeOutput } from './write-output.js';

/** Gives whether there were any. */
export async function printChanges(changes: AsyncIterable<DirectoryChange>, json: boolean): Promise<boolean> {
  const listed: object[] = [];
  let differs = false;
  for await (const change of changes) {
    differs = true;
    if (json) listed.push(toJson(change));
    else if (!(await writeOutput(`${toLine(change)}\n`))) break;
  }
  if (json) printJson(listed);
  return differs;
}

function toJson({ path, before, after }: DirectoryChange): object {
  const side = (entry: DirectoryEntry | undefined): object | null =>
    entry
      ? {
          kind: kindOf(entry),
          ...(entry.kind === 'symlink' ? { target: entry.target } : { digest: entry.digest.toString() }),
          properties: entry.properties,
        }
      : null;
  const change = before && after ? 'changed' : after ? 'added' : 'removed';
  return { path, change, before: side(before), after: side(after) };
}

function toLine({ path, before, after }: DirectoryChange): string {
  const name = printable(path) + ((after ?? before)?.kind === 'directory' ? '/' : '');
  if (!before) return paint('green', `+ ${name}`);
  if (!after) return paint('red', `- ${name}`);
  return `${paint('yellow', `~ ${name}`)}  ${printable(differences(before, after).join(', '))}`;
}

function differences(before: DirectoryEntry, after: DirectoryEntry): string[] {
  const compare = (text: (entry: DirectoryEntry) => string): string[] =>
    text(before) === text(after) ? [] : [`${text(before)} -> ${text(after)}`];
  if (before.kind !== after.kind) return compare(kindOf);
  const content = (entry: DirectoryEntry): string =>
    entry.kind === 'symlink' ? entry.target : entry.digest.toString();
  const properties = [before, after].map((entry) => describeProperties(entry.properties) || 'no properties');
  return [
    ...compare(kindOf),
    ...(before.kind === 'directory' ? [] : compare(content)),
    ...(haveSameProperties(before, after) ? [] : [properties.join(' -> ')]),
  ];
}
