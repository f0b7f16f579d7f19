import { posix } from 'node:path';
import { invalidArgument, quote } from '../base/status-error.js';
import type { re } from './messages.js';

const FOLDERS_PER_MKDIR = 32;

/** A POSIX sh script that, run from an input root, becomes the Command's program. */
export function commandScript(command: re.ICommand): string {
  const workingDirectory = command.workingDirectory ?? '';
  checkWithinRoot('working directory', '', workingDirectory);

  const lines = ['#!/bin/sh', '# Run this from the input root.', 'set -e'];
  // With `./` in front, a path is neither an option nor subject to CDPATH.
  if (workingDirectory !== '') lines.push(`cd -P ${word(`./${workingDirectory}`)}`);
  const parents = outputParents(command, workingDirectory).map((path) => word(`./${path}`));
  for (let start = 0; start < parents.length; start += FOLDERS_PER_MKDIR) {
    lines.push(continued(['mkdir -p', ...parents.slice(start, start + FOLDERS_PER_MKDIR)]));
  }

  lines.push(execLine(command));
  return `${lines.join('\n')}\n`;
}

/** The line of sh that replaces the shell with the Command's program, in exactly its environment. */
export function execLine(command: re.ICommand): string {
  const [program, ...args] = command.arguments ?? [];
  if (!program) throw invalidArgument('the Command names no program');
  // A shell would add variables of its own and drop those with odd names. `env` does neither, and looks for
  // the program on the PATH that it has just set.
  const variables = (command.environmentVariables ?? []).map(assignment);
  // `env` would take these programs for a variable or an option. `nice` passes them on unchanged.
  const launcher = program.includes('=') || program === '-' ? ['"$(command -v nice)" -n 0 --'] : [];
  return continued(['exec /usr/bin/env -i --', ...variables, ...launcher, ...[program, ...args].map(word)]);
}

/** Relative to the working directory. `output_paths`, when it is set, replaces the two older fields. */
export function outputPathsOf(command: re.ICommand): readonly string[] {
  if (command.outputPaths?.length) return command.outputPaths;
  return [...(command.outputFiles ?? []), ...(command.outputDirectories ?? [])];
}

export function outputParents(command: re.ICommand, workingDirectory: string): string[] {
  const parents = new Set<string>();
  for (const path of outputPathsOf(command)) {
    checkWithinRoot('output', workingDirectory, path);
    parents.add(posix.dirname(path));
  }
  parents.delete('.');
  return [...parents];
}

export function checkWithinRoot(what: string, base: string, path: string): void {
  if (path.includes('\0')) throw invalidArgument(`the ${what} ${quote(path)} holds a NUL byte`);
  const [first] = posix.join(base, path).split('/');
  if (path.startsWith('/') || first === '..') {
    throw invalidArgument(`the ${what} ${quote(path)} leaves the input root`);
  }
}

function assignment({ name, value }: re.Command.IEnvironmentVariable): string {
  if (!name || name.includes('=')) {
    throw invalidArgument(`${quote(name ?? '')} cannot be the name of an environment variable`);
  }
  return word(`${name}=${value ?? ''}`);
}

export function word(text: string): string {
  // The text stays out of the message: it may be a secret.
  if (text.includes('\0')) throw invalidArgument('an argument or variable of the Command holds a NUL byte');
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

function continued(words: readonly string[]): string {
  return words.join(' \\\n  ');
}
