import { existsSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { errnoOf } from '../../base/status-error.js';
import { fsError } from '../fs-error.js';

const MAX_MARGIN_BYTES = 64 * 1024 * 1024;
const MARGIN_SHARE = 1 / 16;
const BALLAST_BYTES = 1024 * 1024;
const CHECK_EVERY_BYTES = 4 * 1024 * 1024;

export interface DiskSpace {
  readonly blockBytes: number;
  readonly blocks: number;
  readonly freeBlocks: number;
  readonly availableBlocks: number;
  readonly files: number;
  readonly freeFiles: number;
}

/**
 * Deleting a file takes room too, in the journal and in LMDB, so a full disk could never be emptied through the
 * mount. Files therefore stop a margin short of full; and for when others fill the disk, a ballast file can go.
 */
export class DiskReserve {
  private readonly ballast: string;
  private uncheckedBytes = 0;

  constructor(private readonly directory: string) {
    this.ballast = join(directory, 'ballast');
  }

  /** The disk's figures, where the margin is not available. */
  space(): DiskSpace {
    const { bsize, blocks, bfree, bavail, files, ffree } = statfsSync(this.directory);
    const margin = Math.ceil(Math.min(MAX_MARGIN_BYTES / bsize, blocks * MARGIN_SHARE));
    const availableBlocks = Math.max(bavail - margin, 0);
    return { blockBytes: bsize, blocks, freeBlocks: bfree, availableBlocks, files, freeFiles: ffree };
  }

  /** Call it before a file grows. */
  claim(bytes: number): void {
    // However little is written, it can take a new block.
    bytes += 4096;
    if (bytes > this.uncheckedBytes) {
      const { availableBlocks, blockBytes, blocks } = this.space();
      // Some file systems report no size at all.
      const availableBytes = blocks === 0 ? Infinity : availableBlocks * blockBytes;
      if (bytes > availableBytes) throw fsError('ENOSPC');
      if (availableBytes > bytes + CHECK_EVERY_BYTES) this.restoreBallast();
      this.uncheckedBytes = Math.max(Math.min(availableBytes, CHECK_EVERY_BYTES), bytes);
    }
    this.uncheckedBytes -= bytes;
  }

  /** Runs a change that frees space, and drops the ballast for it if need be. */
  freeing<T>(change: () => T): T {
    try {
      return change();
    } catch (error) {
      if (errnoOf(error) !== 'ENOSPC' && errnoOf(error) !== 'EDQUOT') throw error;
      rmSync(this.ballast, { force: true });
      this.uncheckedBytes = 0;
      return change();
    }
  }

  private restoreBallast(): void {
    if (!existsSync(this.ballast))
      writeFileSync(this.ballast, Buffer.alloc(BALLAST_BYTES, 1), { mode: 0o600 });
  }
}
