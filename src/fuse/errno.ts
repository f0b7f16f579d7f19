import { constants } from 'node:os';
import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';

const NUMBERS: Readonly<Record<string, number | undefined>> = { ...constants.errno };

/** Failures of the disk under the mount that mean the same to the program that asked. */
const PASSED_ON = new Set(['ENOSPC', 'EDQUOT', 'EFBIG', 'ENOMEM']);

/** The errno that a program gets for a failure. One that nobody has explained yet is logged. */
export function toErrno(cause: unknown, log: Log, path: () => string): number {
  if (cause instanceof StatusError && cause.errno && (cause.errno === 'EIO' || cause.cause === undefined)) {
    return NUMBERS[cause.errno] ?? constants.errno.EIO;
  }
  const error = StatusError.from(cause);
  if (error.errno && PASSED_ON.has(error.errno)) return NUMBERS[error.errno] ?? constants.errno.EIO;
  log.error({ path: path(), cause: error.message }, 'a request to the mount failed');
  // Our own want of descriptors is the system's, to the program.
  return error.errno === 'EMFILE' || error.errno === 'ENFILE' ? constants.errno.ENFILE : constants.errno.EIO;
}
