import { Code, StatusError } from '../base/status-error.js';

const MEANINGS = {
  EEXIST: [Code.ALREADY_EXISTS, 'the name is taken'],
  EINVAL: [Code.INVALID_ARGUMENT, 'invalid argument'],
  EISDIR: [Code.FAILED_PRECONDITION, 'it is a folder'],
  ELOOP: [Code.FAILED_PRECONDITION, 'too many symlinks'],
  ENAMETOOLONG: [Code.INVALID_ARGUMENT, 'a name is longer than 255 bytes'],
  ENODATA: [Code.NOT_FOUND, 'no such attribute'],
  ENOENT: [Code.NOT_FOUND, 'no such file or folder'],
  ENOSPC: [Code.RESOURCE_EXHAUSTED, 'the disk that holds the cache folder is full'],
  ENOTDIR: [Code.FAILED_PRECONDITION, 'it is not a folder'],
  ENOTEMPTY: [Code.FAILED_PRECONDITION, 'the folder is not empty'],
  ENOTSUP: [Code.UNIMPLEMENTED, 'not supported'],
  ENXIO: [Code.OUT_OF_RANGE, 'the offset is past the end'],
  EPERM: [Code.PERMISSION_DENIED, 'not permitted'],
  EROFS: [Code.PERMISSION_DENIED, 'this part of the mount is read-only'],
  ESTALE: [Code.NOT_FOUND, 'the file no longer exists'],
  EXDEV: [Code.FAILED_PRECONDITION, 'it belongs to another part of the mount'],
} as const;

/** A refusal that POSIX has a name for. */
export function fsError(errno: keyof typeof MEANINGS): StatusError {
  const [code, message] = MEANINGS[errno];
  return new StatusError(code, message, { errno });
}
