import type { ByteString } from './byte-string.js';

/** A result that is at hand, or a promise of one. Most requests never wait, and a promise would slow each. */
export type Awaitable<T> = T | Promise<T>;

export function andThen<T, U>(value: Awaitable<T>, next: (value: T) => Awaitable<U>): Awaitable<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** The nodes that are always there. All other ids come from a counter. */
export const NodeId = { ROOT: 1, OUTPUTS: 2, SCRATCH: 3, FIRST_COUNTED: 16 } as const;

export const FileType = { MASK: 0o170000, FOLDER: 0o040000, FILE: 0o100000, SYMLINK: 0o120000 } as const;
export const ModeBit = {
  SET_UID: 0o4000,
  SET_GID: 0o2000,
  GROUP_EXECUTE: 0o010,
  PERMISSIONS: 0o7777,
} as const;

export const isFolder = (node: { mode: number }): boolean => (node.mode & FileType.MASK) === FileType.FOLDER;
export const isFile = (node: { mode: number }): boolean => (node.mode & FileType.MASK) === FileType.FILE;

export interface Timestamp {
  readonly seconds: number;
  readonly nanos: number;
}

export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

export interface Attributes extends Owner {
  readonly id: number;
  readonly mode: number;
  readonly links: number;
  readonly sizeBytes: number;
  readonly device: number;
  readonly atime: Timestamp;
  readonly mtime: Timestamp;
  readonly ctime: Timestamp;
  /** Disk use, for a file with holes. */
  readonly allocatedBytes?: number;
  /** They change without notice, so the kernel must ask each time. */
  readonly isVolatile?: boolean;
  /** They, or the node that their name leads to, change without notice, and may be about a second late. */
  readonly isShortLived?: boolean;
}

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  sizeBytes?: number;
  atime?: Timestamp | 'now';
  mtime?: Timestamp | 'now';
  /** Clears set-user-ID and set-group-ID, as a change of owner or contents does. */
  dropPrivileges?: boolean;
}

export interface ListedEntry {
  readonly name: ByteString;
  /** A later listing resumes after this entry when it is given this. */
  readonly cookie: number;
  readonly attributes: Attributes;
}
