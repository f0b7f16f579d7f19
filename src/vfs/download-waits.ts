import type { Clock } from '../base/clock.js';
import type { Awaitable } from './attributes.js';
import type { WritableTree } from './tree/writable-tree.js';

export interface WaitWatch {
  /** The time during which at least one request below the folder has waited. */
  readonly waitedMs: number;
  stop(): void;
}

interface Tally {
  waiters: number;
  sinceMs: number;
  endedMs: number;
}

/** Measures how long the programs in a folder wait for downloads. */
export class DownloadWaits {
  private readonly tallies = new Map<number, Tally>();

  constructor(
    private readonly tree: WritableTree,
    private readonly clock: Clock,
  ) {}

  watch(folderId: number): WaitWatch {
    const { clock, tallies } = this;
    const tally = { waiters: 0, sinceMs: 0, endedMs: 0 };
    tallies.set(folderId, tally);
    return {
      get waitedMs() {
        return tally.endedMs + (tally.waiters > 0 ? clock.nowMs() - tally.sinceMs : 0);
      },
      stop: () => void tallies.delete(folderId),
    };
  }

  /** Passes on the result of a request about an inode. */
  count<T>(id: number, result: Awaitable<T>): Awaitable<T> {
    const tally = result instanceof Promise && this.tallyAbove(id);
    if (!tally) return result;
    if (tally.waiters++ === 0) tally.sinceMs = this.clock.nowMs();
    return result.finally(() => {
      if (--tally.waiters === 0) tally.endedMs += this.clock.nowMs() - tally.sinceMs;
    });
  }

  private tallyAbove(id: number): Tally | undefined {
    if (this.tallies.size === 0) return undefined;
    const { rows } = this.tree;
    for (let inode = rows.inode(id); inode; inode = rows.inode(inode.parent)) {
      const tally = this.tallies.get(inode.id);
      if (tally) return tally;
    }
    return undefined;
  }
}
