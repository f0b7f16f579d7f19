import { statfsSync } from 'node:fs';
import type { Clock } from '../base/clock.js';
import { resourceExhausted } from '../base/status-error.js';

/** Blobs stop this far short of a full disk, since evicting them takes room in the database. */
const MAX_MARGIN_BYTES = 64 * 1024 * 1024;
const MARGIN_SHARE = 1 / 16;
const CHECK_EVERY_BYTES = 1024 * 1024;
const BLOCK_BYTES = 4096;
/** An evicted file takes its room until it is closed, and the mount keeps one open for 5 s after a read. */
const CLOSE_WAIT_MS = 6000;
const CLOSE_POLL_MS = 100;
/** After a wait in vain: another program may be taking all that is freed. */
const NO_WAIT_MS = 60_000;

export interface DiskRoomOptions {
  readonly folder: string;
  readonly clock: Clock;
  readonly closing: AbortSignal;
  /** The most that eviction could give back to the disk. */
  evictableBytes(): number;
  evict(bytes: number): Promise<void>;
}

/** Makes room on a disk that fills before the cache does, and refuses a write that it cannot take before it starts. */
export class DiskRoom {
  private uncheckedBytes = 0;
  private waitedInVainAtMs = -Infinity;
  private evicting: Promise<void> | undefined;

  constructor(private readonly options: DiskRoomOptions) {}

  /** The shortcut for `claim` when the disk has room. */
  tryClaim(sizeBytes: number): boolean {
    const costBytes = sizeBytes + BLOCK_BYTES;
    if (costBytes > this.uncheckedBytes) {
      const availableBytes = this.availableBytes();
      if (costBytes > availableBytes) return false;
      this.uncheckedBytes = Math.min(availableBytes, costBytes + CHECK_EVERY_BYTES);
    }
    this.uncheckedBytes -= costBytes;
    return true;
  }

  async claim(sizeBytes: number): Promise<void> {
    while (this.evicting) await this.evicting.catch(() => {});
    if (this.tryClaim(sizeBytes)) return;
    const lackingBytes = sizeBytes + BLOCK_BYTES - this.availableBytes();
    if (lackingBytes <= this.options.evictableBytes()) {
      const evicted = this.evictFor(sizeBytes + BLOCK_BYTES, lackingBytes);
      await (this.evicting = evicted.finally(() => (this.evicting = undefined)));
      if (this.tryClaim(sizeBytes)) return;
    }
    throw resourceExhausted(
      `the disk that holds ${this.options.folder} is full, and eviction cannot make room; free some of it`,
      { errno: 'ENOSPC' },
    );
  }

  private async evictFor(costBytes: number, lackingBytes: number): Promise<void> {
    const { clock, closing } = this.options;
    // A little more, so that the next small writes need no eviction each.
    await this.options.evict(lackingBytes + CHECK_EVERY_BYTES);
    if (clock.nowMs() - this.waitedInVainAtMs < NO_WAIT_MS) return;
    for (let waitedMs = 0; waitedMs < CLOSE_WAIT_MS; waitedMs += CLOSE_POLL_MS) {
      if (costBytes <= this.availableBytes()) return;
      await clock.sleep(CLOSE_POLL_MS, closing);
    }
    this.waitedInVainAtMs = clock.nowMs();
  }

  /** Negative within the margin. */
  private availableBytes(): number {
    const { bsize, blocks, bavail } = statfsSync(this.options.folder);
    // Some file systems report no size at all.
    if (blocks === 0) return Infinity;
    return bavail * bsize - Math.min(MAX_MARGIN_BYTES, blocks * bsize * MARGIN_SHARE);
  }
}
