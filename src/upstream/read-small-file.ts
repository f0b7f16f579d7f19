import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { StatusError, errnoOf, failedPrecondition } from '../base/status-error.js';

const MAX_BYTES = 4 * 1024 * 1024;

/** A key, token or certificate file. A pipe or device is refused: its read could hold a thread for ever. */
export async function readSmallFile(path: string): Promise<string> {
  try {
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const stats = await file.stat();
      if (!stats.isFile()) throw failedPrecondition('not a regular file');
      if (stats.size > MAX_BYTES) throw failedPrecondition(`over ${MAX_BYTES} bytes`);
      return await file.readFile('utf8');
    } finally {
      await file.close();
    }
  } catch (cause) {
    const errno = errnoOf(cause);
    const reason = errno === 'ENOENT' ? 'no such file' : StatusError.from(cause).message;
    throw failedPrecondition(`cannot read ${path}: ${reason}`, { errno });
  }
}
