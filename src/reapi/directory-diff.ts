import { isDeepStrictEqual } from 'node:util';
import { StatusError, invalidArgument, quote } from '../base/status-error.js';
import type { Digest } from './digest.js';
import type { Directory, DirectoryEntry } from './directory.js';
import { encode, re } from './messages.js';

const PAIRS_LOADED_TOGETHER = 32;

export type Side = 'before' | 'after';
export type DirectoryLoader = (digest: Digest, side: Side) => Promise<Directory>;

/**
 * An entry that was added, removed or changed. A folder on one side only is one change, whatever it holds. A
 * folder on both sides is a change only if its own properties differ.
 */
export interface DirectoryChange {
  /** From the root, which is `.`. */
  readonly path: string;
  readonly before: DirectoryEntry | undefined;
  readonly after: DirectoryEntry | undefined;
}

type Folder = Extract<DirectoryEntry, { kind: 'directory' }>;

interface Pair {
  readonly path: string;
  readonly before: Folder;
  readonly after: Folder;
  loaded?: Promise<[Directory, Directory]>;
}

/** Depth first and by name. It loads only the folders that are on both sides with different digests. */
export async function* diffDirectories(
  before: Digest,
  after: Digest,
  load: DirectoryLoader,
): AsyncGenerator<DirectoryChange> {
  if (before.fn !== after.fn) {
    throw invalidArgument(`a ${before.fn.name} tree cannot be compared with a ${after.fn.name} tree`);
  }
  if (before.equals(after)) return;
  const root = (digest: Digest): Folder => ({ kind: 'directory', name: '.', digest, properties: undefined });
  // The next step is the last.
  const steps: (Pair | DirectoryChange)[] = [];
  const pairs: Pair[] = [{ path: '.', before: root(before), after: root(after) }];
  steps.push(...pairs);
  for (let step = steps.pop(); step; step = steps.pop()) {
    const pair = pairs.at(-1);
    if (step !== pair) {
      yield step;
      continue;
    }
    // Loading the next few now saves a round trip for each.
    for (const next of pairs.slice(-PAIRS_LOADED_TOGETHER)) loadOnce(next, load).catch(() => {});
    pairs.pop();
    const [old, current] = await loadOnce(pair, load);
    if (!haveSameProperties(old, current)) {
      yield {
        path: pair.path,
        before: { ...pair.before, properties: old.properties },
        after: { ...pair.after, properties: current.properties },
      };
    }
    for (const change of differingEntries(pair.path, old, current).reverse()) {
      steps.push(change);
      if (isPair(change)) pairs.push(change);
    }
  }
}

function loadOnce(pair: Pair, load: DirectoryLoader): Promise<[Directory, Directory]> {
  return (pair.loaded ??= Promise.all([
    load(pair.before.digest, 'before'),
    load(pair.after.digest, 'after'),
  ]).catch((cause: unknown) => {
    throw StatusError.from(cause).during(`comparing the folder ${quote(pair.path)}`);
  }));
}

function isPair(change: DirectoryChange): change is Pair {
  return change.before?.kind === 'directory' && change.after?.kind === 'directory';
}

function differingEntries(parent: string, old: Directory, current: Directory): DirectoryChange[] {
  const before = new Map(old.entries.map((entry) => [entry.name, entry]));
  const after = new Map(current.entries.map((entry) => [entry.name, entry]));
  return [...new Set([...before.keys(), ...after.keys()])]
    .filter((name) => !isSame(before.get(name), after.get(name)))
    .sort()
    .map((name) => ({
      path: parent === '.' ? name : `${parent}/${name}`,
      before: before.get(name),
      after: after.get(name),
    }));
}

function isSame(a: DirectoryEntry | undefined, b: DirectoryEntry | undefined): boolean {
  if (!a || !b || !haveSameProperties(a, b)) return false;
  if (a.kind === 'symlink') return b.kind === 'symlink' && a.target === b.target;
  if (a.kind === 'directory') return b.kind === 'directory' && a.digest.equals(b.digest);
  return b.kind === 'file' && a.digest.equals(b.digest) && a.isExecutable === b.isExecutable;
}

export function haveSameProperties(
  a: Pick<Directory, 'properties'>,
  b: Pick<Directory, 'properties'>,
): boolean {
  if (!a.properties && !b.properties) return true;
  return isDeepStrictEqual(
    encode(re.NodeProperties, a.properties ?? {}),
    encode(re.NodeProperties, b.properties ?? {}),
  );
}
