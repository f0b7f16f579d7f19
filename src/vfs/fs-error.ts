import { Code, StatusError } from '../base/status-error.js';

const MEANINGS = {
  EEXIST: [Code.ALREADY_EXISTS, 'the name is taken'],
  EFBIG: [Code.OUT_OF_RANGE, 'the file would be too large'],
  EINVAL: [Code.INVALID_ARGUMENT, 'invalid argument'],
  EISDIR: [Code.FAILED_PRECONDITION, 'it is a folder'],
  ENAMETOOLONG: [Code.INVALID_ARGUMENT, 'a name is longer than 255 bytes'],
  ENODATA: [Code.NOT_FOUND, 'no such attribute'],
  ENOENT: [Code.NOT_FOUND, 'no such file or folder'],
  ENOSPC: [Code.RESOURCE_EXHAUSTED, 'the disk that holds the cache folder is full'],
  ENOTDIR: [Code.FAILED_PRECONDITION, 'it is not a folder'],
  ENOTEMPTY: [Code.FAILED_PRECONDITION, 'the folder is not empty'],
  ENOTSUP: [Code.UNIMPLEMENTED, 'not supported'],
  ENXIO: [Code.OUT_OF_RANGE, 'the offset is past the end'],
  EPERM: [Code.PERMISSION_DENIED, 'not permitted'],
  ERANGE: [Code.OUT_OF_RANGE, 'the value does not fit'],
  EROFS: [Code.PERMISSION_DENIED, 'this part of the mount is read-only'],
  ESTALE: [Code.NOT_FOUND, 'the file no longer exists'],
} as const;

type Errno = keyof typeof MEANINGS;

const made = new Map<Errno, StatusError>();

/** A refusal that POSIX has a name for. Each is made once: `ls -l` alone asks for several a file. */
export function fsError(errno: Errno): StatusError {
  let error = made.get(errno);
  if (!error) {
    const [code, message] = MEANINGS[errno];
    made.set(errno, (error = new StatusError(code, message, { errno })));
  }
  return error;
}
