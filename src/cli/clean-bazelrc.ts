import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { type BazelTarget, cleanFlags, shellWord } from './bazel-flags.js';
import { writeAtomically } from './user-file.js';

/**
 * A plain `bazel clean` reaches the Output Service only with its flags, and with them it fails if nothing answers.
 * So they are in a file that exists only while the daemon serves, and that the bazelrc of `setup` tries to import.
 */
export function cleanBazelrcPath(cacheDirectory: string): string {
  return join(cacheDirectory, 'clean.bazelrc');
}

export function writeCleanBazelrc(cacheDirectory: string, target: BazelTarget): void {
  const lines = cleanFlags(target).map((flag) => `clean ${shellWord(flag)}\n`);
  writeAtomically(cleanBazelrcPath(cacheDirectory), Buffer.from(lines.join('')));
}

export function removeCleanBazelrc(cacheDirectory: string): void {
  rmSync(cleanBazelrcPath(cacheDirectory), { force: true });
}
