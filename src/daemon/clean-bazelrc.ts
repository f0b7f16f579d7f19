import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Log } from '../base/log.js';
import { bazelrcWord } from '../reapi/shell-word.js';
import { type BazelTarget, cleanFlags } from './bazel-flags.js';
import { writeAtomically } from '../base/user-file.js';

/**
 * A plain `bazel clean` reaches the Output Service only with its flags, and with them it fails if nothing answers.
 * So they are in a file that exists only while the daemon serves, and that the bazelrc of `setup` tries to import.
 */
export function cleanBazelrcPath(cacheDirectory: string): string {
  return join(cacheDirectory, 'clean.bazelrc');
}

/** A full disk is no reason not to serve. */
export function offerCleanBazelrc(cacheDirectory: string, target: BazelTarget, log: Log): void {
  const lines = cleanFlags(target).map((flag) => `clean ${bazelrcWord(flag)}\n`);
  try {
    writeAtomically(cleanBazelrcPath(cacheDirectory), Buffer.from(lines.join('')));
  } catch (error) {
    log.warn({ err: error }, 'a plain "bazel clean" will not empty the output path');
  }
}

export function removeCleanBazelrc(cacheDirectory: string): void {
  rmSync(cleanBazelrcPath(cacheDirectory), { force: true });
}
