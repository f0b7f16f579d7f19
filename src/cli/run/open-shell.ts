import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { join } from 'node:path';
import { word } from '../../reapi/command-script.js';
import type { re } from '../../reapi/messages.js';

/** Linux refuses to start a program with a variable of 128 KiB. */
const MAX_VARIABLE_BYTES = 127 * 1024;
const TOO_LONG = 'echo "the command line is too long for a variable; see clientd show" >&2; exit 1';

/** Runs the user's shell in the working directory, with the Command's environment, and gives its exit code. */
export async function openShell(root: string, command: re.ICommand): Promise<number> {
  const line = (command.arguments ?? []).map(word).join(' ');
  const variables = (command.environmentVariables ?? []).map(
    ({ name, value }) => [name ?? '', value ?? ''] as const,
  );
  const env = {
    TERM: process.env.TERM,
    ...Object.fromEntries(variables),
    CLIENTD_COMMAND: Buffer.byteLength(line) <= MAX_VARIABLE_BYTES ? line : TOO_LONG,
  };
  const cwd = join(root, command.workingDirectory ?? '');
  // Ctrl-C is the shell's. If it ended this process, the root would go from under the shell.
  process.on('SIGINT', () => {});
  const shell = spawn(process.env.SHELL || '/bin/sh', [], { cwd, env, stdio: 'inherit' });
  const [code, signal] = (await once(shell, 'exit')) as [number | null, NodeJS.Signals];
  return code ?? 128 + constants.signals[signal];
}
