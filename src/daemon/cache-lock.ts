import { closeSync, constants, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs';
import { constants as osConstants } from 'node:os';
import { join } from 'node:path';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import type { Clock } from '../base/clock.js';
import { errnoOf, failedPrecondition } from '../base/status-error.js';

const LOCK_EX = 2;
const LOCK_NB = 4;
const ATTEMPTS = 60;
const RETRY_MS = 50;

const flock = koffi.load(null).func('int flock(int fd, int operation)') as (
  fd: number,
  operation: number,
) => number;

function tryLock(fd: number, path: string): boolean {
  if (flock(fd, LOCK_EX | LOCK_NB) === 0) return true;
  const errno = koffi.errno();
  if (errno === osConstants.errno.EWOULDBLOCK) return false;
  throw failedPrecondition(`cannot lock ${path}: ${getSystemErrorName(-errno)}`);
}

function readPid(path: string): number | undefined {
  const text = readFileSync(path, 'utf8');
  return /^[1-9]\d{0,8}\n$/.test(text) ? Number(text) : undefined;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return errnoOf(error) === 'EPERM';
  }
}

/**
 * Keeps a cache folder to one daemon. The kernel drops the lock however its holder ends, and Node opens files
 * close-on-exec, so no child keeps it. The file is never removed: two daemons could then each lock their own.
 */
export class CacheLock {
  private constructor(private readonly fd: number) {}

  static async acquire(directory: string, clock: Clock, name = 'lock'): Promise<CacheLock> {
    const path = join(directory, name);
    const fd = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
    try {
      for (let attempt = 1; !tryLock(fd, path); attempt++) {
        // A holder that has only just taken the lock has yet to replace the pid of the one before it.
        const pid = readPid(path);
        if ((pid !== undefined && isRunning(pid)) || attempt === ATTEMPTS) {
          throw failedPrecondition(
            `another daemon (pid ${pid ?? 'unknown'}) is using ${directory}; ` +
              'stop it, or give this one its own XDG_CACHE_HOME and mount.path',
          );
        }
        await clock.sleep(RETRY_MS);
      }
      // Written over the old pid, so that a full disk need not find a new block.
      ftruncateSync(fd, writeSync(fd, `${process.pid}\n`, 0));
      return new CacheLock(fd);
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  release(): void {
    closeSync(this.fd);
  }
}
