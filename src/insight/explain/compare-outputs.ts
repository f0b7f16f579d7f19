import { type admin, asBuffer } from '../../reapi/messages.js';
import { Tree } from '../../reapi/tree.js';
import { type Change, Kind, compareValues } from './change.js';
import { compareFolders } from './compare-folders.js';
import { type Contents, fileContent, linkContent } from './contents.js';
import type { RouteReader } from './route-reader.js';
import { type Run, digestIn } from './run.js';

function contentsOf(outputs: readonly admin.ActionRun.IOutput[]): Contents {
  return new Map(
    outputs.map(({ path, digest, symlinkTarget }) => [
      path ?? '',
      symlinkTarget ? linkContent(symlinkTarget) : fileContent(digest),
    ]),
  );
}

/** Those that are known. A folder is its files in a log, and is left out otherwise. */
export function outputFilesOf({ record, logged }: Run): Contents {
  if (logged) return logged.log.outputsOf(logged.spawn);
  return contentsOf(record.outputs.filter(({ isDirectory }) => !isDirectory));
}

/** Nothing unless `path` is a folder whose Trees can both be read. */
async function compareTrees(
  path: string,
  runs: readonly [Run, Run],
  reader: RouteReader,
): Promise<Change[] | undefined> {
  const readTree = async (run: Run): Promise<Tree | undefined> => {
    const output = run.record.outputs.find(
      (each) => each.path === path && each.isDirectory && !each.hasNoTree,
    );
    const digest = output && digestIn(run, output.digest);
    return digest && Tree.parse(digest.fn, await reader.read(run.record.routeKey, digest));
  };
  return reader.attempt(async () => {
    const [before, after] = await Promise.all(runs.map(readTree));
    if (!before || !after) return undefined;
    const roots = { before: before.rootDigest, after: after.rootDigest, prefix: `${path}/` };
    return compareFolders(Kind.OUTPUT, roots, (digest, side) =>
      Promise.resolve({ before, after }[side].directory(digest)),
    );
  });
}

/** Empty if they are alike, or not known. */
export async function compareOutputs(before: Run, after: Run, reader: RouteReader): Promise<Change[]> {
  const [old, current] = [before.record, after.record];
  const haveResults = old.outputsFingerprint.length > 0 && current.outputsFingerprint.length > 0;
  const areLogged = Boolean(before.logged && after.logged);
  if (areLogged || !haveResults) {
    const changes = compareValues(Kind.OUTPUT, outputFilesOf(before), outputFilesOf(after));
    return areLogged ? changes : changes.filter((change) => change.before && change.after);
  }
  if (asBuffer(old.outputsFingerprint).equals(current.outputsFingerprint)) return [];
  const changes: Change[][] = [];
  for (const change of compareValues(Kind.OUTPUT, contentsOf(old.outputs), contentsOf(current.outputs))) {
    const inside = await compareTrees(change.name, [before, after], reader);
    changes.push(inside?.length ? inside : [change]);
  }
  if (changes.length > 0) return changes.flat();
  const [oldSum, newSum] = [old, current].map((each) => asBuffer(each.outputsFingerprint).toString('hex'));
  return [{ kind: Kind.OUTPUT, name: '(all together)', before: oldSum, after: newSum }];
}
