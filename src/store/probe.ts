import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { unavailable } from '../base/status-error.js';

export const DAMAGED_EXIT_CODE = 65;
const CRASHES = new Set(['SIGSEGV', 'SIGBUS', 'SIGABRT', 'SIGFPE', 'SIGILL', 'SIGTRAP']);
const PROGRAM = fileURLToPath(new URL('probe-main.js', import.meta.url));

/** Reads every row of a database in another process, and says what is wrong with it, if anything. */
export function probeDatabase(
  path: string,
  { isInUse, signal }: { isInUse: boolean; signal?: AbortSignal },
): Promise<string | undefined> {
  return new Promise((resolve, reject) => {
    // A core dump would hold the whole mapped file.
    const args = ['-c', 'ulimit -c 0; exec "$@"', 'sh', process.execPath, PROGRAM, path];
    execFile('/bin/sh', [...args, isInUse ? 'in-use' : 'idle'], { cwd: '/', signal }, (error, message) => {
      if (!error) resolve(undefined);
      else if (error.code === DAMAGED_EXIT_CODE) resolve(message);
      else if (CRASHES.has(error.signal ?? '')) resolve(`reading it ends in ${error.signal}`);
      else reject(unavailable(`could not check ${path}: ${message || error.signal || error.message}`));
    });
  });
}
