// The numbers of the kernel's FUSE protocol, version 7, that this driver uses. See linux/fuse.h.

export const MAJOR_VERSION = 7;
export const MINOR_VERSION = 38;

export const IN_HEADER_BYTES = 40;
export const OUT_HEADER_BYTES = 16;
export const MAX_WRITE_BYTES = 1024 * 1024;

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  READLINK: 5,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  FSYNC: 20,
  GETXATTR: 22,
  LISTXATTR: 23,
  INIT: 26,
  FSYNCDIR: 30,
  INTERRUPT: 36,
  DESTROY: 38,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  READDIRPLUS: 44,
  RENAME2: 45,
  LSEEK: 46,
} as const;

export const InitFlag = {
  ASYNC_READ: 1 << 0,
  BIG_WRITES: 1 << 5,
  DO_READDIRPLUS: 1 << 13,
  ASYNC_DIO: 1 << 15,
  NO_OPEN_SUPPORT: 1 << 17,
  PARALLEL_DIROPS: 1 << 18,
  MAX_PAGES: 1 << 22,
  CACHE_SYMLINKS: 1 << 23,
  NO_OPENDIR_SUPPORT: 1 << 24,
  HANDLE_KILLPRIV_V2: 1 << 28,
  INIT_EXT: 1 << 30,
} as const;

/** In the second word of flags, which INIT_EXT announces. */
export const InitFlag2 = { HAS_RESEND: 1 << 7 } as const;

/** Set in the `unique` of a request that the kernel sends again. */
export const RESENT_BIT = 1n << 63n;

export const SetattrFlag = {
  MODE: 1 << 0,
  UID: 1 << 1,
  GID: 1 << 2,
  SIZE: 1 << 3,
  ATIME: 1 << 4,
  MTIME: 1 << 5,
  ATIME_NOW: 1 << 7,
  MTIME_NOW: 1 << 8,
  KILL_SUIDGID: 1 << 11,
} as const;

export const WriteFlag = { KILL_SUIDGID: 1 << 2 } as const;
export const RenameFlag = { NOREPLACE: 1, EXCHANGE: 2 } as const;
export const SEEK_DATA = 3;
export const NotifyCode = { INVAL_INODE: 2, INVAL_ENTRY: 3, RESEND: 7 } as const;
