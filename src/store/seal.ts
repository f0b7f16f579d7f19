import type { Stats } from 'node:fs';
import { crc32 } from 'node:zlib';

/*
 * A seal is a CRC-32 that a blob's row keeps from the time that its hash was last checked: of the bytes if they
 * are inline, else of the file's inode number and times. One that no longer fits means "hash it again".
 */

const fields = Buffer.alloc(24);

function sealOf({ ino, mtimeMs }: Stats, ctimeMs: number): number {
  fields.writeDoubleBE(ino, 0);
  fields.writeDoubleBE(mtimeMs, 8);
  fields.writeDoubleBE(ctimeMs, 16);
  return crc32(fields);
}

/** For a file that is yet to be renamed or to lose another link, both of which change its ctime. */
export const looseSeal = (stats: Stats): number => sealOf(stats, 0);

/** For a file in its final place. Unlike the mtime, the ctime cannot be put back. */
export const settledSeal = (stats: Stats): number => sealOf(stats, stats.nlink === 1 ? stats.ctimeMs : 0);

export const fitsSeal = (stats: Stats, seal: number | undefined): boolean =>
  seal === sealOf(stats, stats.ctimeMs) || seal === looseSeal(stats);

export const inlineSeal = (bytes: Uint8Array): number => crc32(bytes);

/** Whether an open file that fitted `seal` is still the same. Its eviction changes its ctime, and no byte. */
export function isUnchanged(opened: Stats, now: Stats, seal: number | undefined): boolean {
  return now.nlink === 0 ? now.mtimeMs === opened.mtimeMs : fitsSeal(now, seal);
}
