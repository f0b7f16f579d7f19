// The two system calls for holes, which Node lacks.
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import { Code, StatusError } from '../../base/status-error.js';

export const AllocateFlag = { KEEP_SIZE: 1, PUNCH_HOLE: 2, ZERO_RANGE: 16 } as const;
export type Seek = 'data' | 'hole';

const WHENCE = { data: 3, hole: 4 } as const;

type Bound = (...args: number[]) => number | bigint;
const bound = new Map<string, Bound>();

/** Bound on first use, since only Linux has them and only the mount needs them. */
function call(signature: string, ...args: number[]): number {
  let func = bound.get(signature);
  if (!func) bound.set(signature, (func = koffi.load(null).func(signature) as Bound));
  const result = Number(func(...args));
  if (result >= 0) return result;
  const errno = getSystemErrorName(-koffi.errno());
  throw new StatusError(errno === 'ENOSPC' ? Code.RESOURCE_EXHAUSTED : Code.FAILED_PRECONDITION, errno, {
    errno,
  });
}

export function allocate(fd: number, flags: number, position: number, length: number): void {
  call('int fallocate(int, int, int64_t, int64_t)', fd, flags, position, length);
}

export function seek(fd: number, position: number, to: Seek): number {
  return call('int64_t lseek(int, int64_t, int)', fd, position, WHENCE[to]);
}
