import { constants as fileConstants } from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';

const F_SETFD = 2;
const F_GETFL = 3;
const F_SETFL = 4;
const SIG_DFL = 0;

/**
 * Becomes `program`, which so has our pid, terminal, signals and exit code, with nothing to relay.
 * Returns only if that fails, with the errno's name. Node 20 has no `process.execve`.
 */
export function replaceProcess(program: string, args: readonly string[]): string {
  const libc = koffi.load(null);
  const fcntl = libc.func('int fcntl(int, int, ...)') as (
    fd: number,
    command: number,
    type: 'int',
    value: number,
  ) => number;
  const signal = libc.func('intptr_t signal(int, intptr_t)');
  const execvp = libc.func('int execvp(const char *, const char **)');

  // Node marks the standard streams close-on-exec, makes pipes non-blocking, and ignores these signals.
  for (const fd of [0, 1, 2]) {
    fcntl(fd, F_SETFD, 'int', 0);
    fcntl(fd, F_SETFL, 'int', fcntl(fd, F_GETFL, 'int', 0) & ~fileConstants.O_NONBLOCK);
  }
  for (const name of ['SIGPIPE', 'SIGXFSZ'] as const) signal(constants.signals[name], SIG_DFL);

  execvp(program, [program, ...args, null]);
  return getSystemErrorName(-koffi.errno());
}
