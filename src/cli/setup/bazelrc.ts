import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { errnoOf } from '../../base/status-error.js';
import type { Locations } from '../../config/locations.js';
import { type BazelTarget, buildFlags } from '../../daemon/bazel-flags.js';
import { cleanBazelrcPath } from '../../daemon/clean-bazelrc.js';
import { readIfPresent } from '../../base/user-file.js';
import { bazelrcWord } from '../../reapi/shell-word.js';
import type { SetupChanges } from './setup-changes.js';

const MARK = '# Added by "clientd setup".';

export function fragmentPathOf({ configDirectory }: Locations): string {
  return join(configDirectory, 'clientd.bazelrc');
}

export function renderFragment(target: BazelTarget, { cacheDirectory }: Locations): string {
  const lines = [
    '# Written by "clientd setup". Put your own flags in ~/.bazelrc, on "common:clientd" lines.',
    ...buildFlags(target).map((flag) => `common:clientd ${bazelrcWord(flag)}`),
    '# There while the daemon runs, so that a plain "bazel clean" empties the output path.',
    `try-import ${bazelrcWord(cleanBazelrcPath(cacheDirectory))}`,
  ];
  return `${lines.join('\n')}\n`;
}

/** In Latin-1, which keeps every byte whatever the file's encoding. */
function readLines(path: string): string[] {
  return (
    readIfPresent(path)
      ?.toString('latin1')
      .split(/(?<=\n)/) ?? []
  );
}

function isOurLine(line: string): boolean {
  return line.startsWith('try-import ') && line.trimEnd().endsWith(MARK);
}

/** The import goes first, so that the user's own lines win. */
export function addImport(changes: SetupChanges): void {
  const path = join(changes.locations.home, '.bazelrc');
  const fragment = bazelrcWord(fragmentPathOf(changes.locations));
  const wanted = Buffer.from(fragment).toString('latin1');
  const lines = readLines(path);
  const importOf = (line: string): string | undefined =>
    /^\s*(?:try-)?import\s+(.*?)(?: +#.*)?\s*$/.exec(line)?.[1];
  if (lines.some((line) => importOf(line) === wanted || line.startsWith(`try-import ${wanted} `))) return;
  const rest = lines.filter((line) => !isOurLine(line)).join('');
  try {
    changes.write(path, Buffer.from(`try-import ${wanted} ${MARK}\n${rest}`, 'latin1'));
  } catch (error) {
    // A dotfile manager may keep it in a read-only store.
    if (!['EACCES', 'EPERM', 'EROFS'].includes(errnoOf(error) ?? '')) throw error;
    changes.note(`${path} cannot be written; add this line to it: try-import ${fragment}`);
  }
}

export function removeImport(changes: SetupChanges): void {
  const path = join(changes.locations.home, '.bazelrc');
  const lines = readLines(path);
  if (!lines.some(isOurLine)) return;
  const rest = lines.filter((line) => !isOurLine(line)).join('');
  if (rest === '' && changes.record.created.includes(path) && lstatSync(path).isFile()) changes.remove(path);
  else changes.write(path, Buffer.from(rest, 'latin1'));
}
