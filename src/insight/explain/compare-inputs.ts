import { resourceExhausted } from '../../base/status-error.js';
import type { Digest } from '../../reapi/digest.js';
import { isRunfile } from './bazel-paths.js';
import { type Change, Kind, compareValues } from './change.js';
import { compareArguments } from './compare-arguments.js';
import { compareFolders } from './compare-folders.js';
import { type Contents, entryContent } from './contents.js';
import type { Definition } from './definition.js';
import { mapInGroups } from './in-groups.js';
import type { RouteReader } from './route-reader.js';
import { type Run, digestIn } from './run.js';

const MAX_LISTED_ENTRIES = 200_000;
const MAX_PARAM_FILES = 8;
const MAX_PARAM_FILE_BYTES = 1024 * 1024;

export interface Side {
  readonly run: Run;
  readonly definition: Definition;
}

async function listTree(routeKey: string, root: Digest, reader: RouteReader): Promise<Contents> {
  const contents: Contents = new Map();
  let count = 0;
  for (let level = [{ prefix: '', digest: root }]; level.length > 0;) {
    const next: typeof level = [];
    await mapInGroups(level, async ({ prefix, digest }) => {
      const { entries } = await reader.directory(routeKey, digest);
      if ((count += entries.length) > MAX_LISTED_ENTRIES) throw resourceExhausted('too many inputs');
      for (const entry of entries) {
        if (entry.kind === 'directory')
          next.push({ prefix: `${prefix}${entry.name}/`, digest: entry.digest });
        else contents.set(prefix + entry.name, entryContent(entry));
      }
    });
    level = next;
  }
  return contents;
}

async function listInputs({ run, definition }: Side, reader: RouteReader): Promise<Contents | undefined> {
  const { logged } = run;
  if (logged) return reader.attempt(() => logged.log.inputsOf(logged.spawn));
  const { inputRoot } = definition;
  return inputRoot && reader.attempt(() => listTree(run.record.routeKey, inputRoot, reader));
}

async function compareFiles(before: Side, after: Side, reader: RouteReader): Promise<Change[] | undefined> {
  const [oldRoot, newRoot] = [before.definition.inputRoot, after.definition.inputRoot];
  if (oldRoot && newRoot) {
    const changes = await reader.attempt(() =>
      compareFolders(Kind.INPUT, { before: oldRoot, after: newRoot }, (digest, side) =>
        reader.directory({ before, after }[side].run.record.routeKey, digest),
      ),
    );
    if (changes) return changes;
  }
  if (!before.run.logged && !after.run.logged) return undefined;
  const [old, current] = await Promise.all([listInputs(before, reader), listInputs(after, reader)]);
  if (!old || !current) return undefined;
  const changes = compareValues(Kind.INPUT, old, current);
  if (before.run.logged && after.run.logged) return changes;
  // Bazel adds files of its own to runfiles, which a tree has and a log has not.
  return changes.filter((change) => !isRunfile(change.name) || (change.before && change.after));
}

async function readLines(run: Run, content = '', reader: RouteReader): Promise<string[] | undefined> {
  const [, hash, size] = /^(\w+)\/(\d+)$/.exec(content) ?? [];
  if (!hash || Number(size) > MAX_PARAM_FILE_BYTES) return undefined;
  const digest = { hash, sizeBytes: Number(size) };
  const bytes = await reader.attempt(() => reader.read(run.record.routeKey, digestIn(run, digest)));
  return bytes?.toString().split('\n');
}

/** Nothing if they cannot be seen. A param file that can be read counts as the arguments in it. */
export async function compareInputs(
  before: Side,
  after: Side,
  reader: RouteReader,
): Promise<Change[] | undefined> {
  const changes = await compareFiles(before, after, reader);
  if (!changes) return undefined;
  const words = new Set(after.definition.arguments);
  const paramFiles = changes.filter(({ name }) => name.endsWith('.params') || words.has(`@${name}`));
  const expanded = new Map<Change, Change[]>();
  for (const change of paramFiles.slice(0, MAX_PARAM_FILES)) {
    const old = await readLines(before.run, change.before, reader);
    const current = old && (await readLines(after.run, change.after, reader));
    const lines = old && current ? compareArguments(old, current, ` of ${change.name}`) : [];
    if (lines.length > 0) expanded.set(change, lines);
  }
  return changes.flatMap((change) => expanded.get(change) ?? change);
}
