import type { Digest } from '../reapi/digest.js';
import { type BlobRow, fileCostBytes, inlineCostBytes } from './blob-row.js';
import type { StoreParts } from './store-parts.js';

const TOUCH_DELAY_MS = 1000;
const TOUCHES_PER_COMMIT = 1024;
const MAX_PENDING_TOUCHES = 32 * 1024;
/** A use of a blob among this newest share of the queue is not worth a write. */
const FRESH_SHARE = 1 / 8;
/** Keeps one step of eviction to a few milliseconds of the event loop. */
const BLOBS_PER_STEP = 256;

interface Fence {
  readonly sequence: number;
  /** Replaces the fence with holds. Never rejects. */
  lift(): Promise<void>;
}

/** Knows which blobs are in use, and removes those used longest ago. */
export class Evictor {
  /** Since the store was opened. */
  readonly evicted = { blobs: 0, sizeBytes: 0 };
  private readonly holds = new Map<string, number>();
  private readonly fences = new Set<Fence>();
  private readonly touches = new Map<string, Digest>();
  private isTimerSet = false;
  private savingTouches: Promise<void> | undefined;

  constructor(private readonly parts: StoreParts) {}

  hold(digest: Digest): () => void {
    const { key } = digest;
    this.holds.set(key, (this.holds.get(key) ?? 0) + 1);
    let isReleased = false;
    return () => {
      if (isReleased) return;
      isReleased = true;
      const count = (this.holds.get(key) ?? 1) - 1;
      if (count > 0) this.holds.set(key, count);
      else this.holds.delete(key);
    };
  }

  isHeld(digest: Digest): boolean {
    return this.holds.has(digest.key);
  }

  /** See `UseMarks.fence`. */
  fence(sequence: number, holdEach: () => Promise<void>): () => void {
    let lifted: Promise<void> | undefined;
    const remove = (): void => void this.fences.delete(fence);
    const warn = (err: unknown): void => {
      if (this.fences.has(fence)) this.parts.log.warn({ err }, 'could not hold blobs that are in use');
    };
    const fence: Fence = { sequence, lift: () => (lifted ??= holdEach().catch(warn).finally(remove)) };
    this.fences.add(fence);
    return remove;
  }

  isRecent(row: BlobRow): boolean {
    const { nextSequence, blobs } = this.parts.ledger.totals;
    return nextSequence - row.sequence <= blobs * FRESH_SHARE;
  }

  noteUse(digest: Digest, row: BlobRow): void {
    if (this.isRecent(row)) return;
    if (this.touches.size < MAX_PENDING_TOUCHES) this.touches.set(digest.key, digest);
    if (this.touches.size >= TOUCHES_PER_COMMIT) void this.saveTouches();
    if (this.isTimerSet) return;
    this.isTimerSet = true;
    const save = (): Promise<void> => {
      this.isTimerSet = false;
      return this.saveTouches();
    };
    this.parts.clock.sleep(TOUCH_DELAY_MS, this.parts.closing).then(save, () => {});
  }

  /** Never rejects: a lost touch only makes a blob look older. */
  saveTouches(): Promise<void> {
    return (this.savingTouches ??= this.commitTouches()
      .catch((err: unknown) => this.parts.log.warn({ err }, 'could not record which blobs were used'))
      .finally(() => (this.savingTouches = undefined)));
  }

  /**
   * Evicts a few blobs last used before `sequence`, and stops once they add up to `wantedBytes`. A held blob
   * moves to the young end instead, as does one just used if `sparesUsed`. Resolves to the bytes
   * evicted, or to nothing if no blob is that old.
   */
  async step(wantedBytes: number, sequence: number, sparesUsed: boolean): Promise<number | undefined> {
    const { database, index, trash } = this.parts;
    let reached: Fence[] = [];
    const removed: Digest[] = [];
    const evictedBytes = await database.transaction(() => {
      const entries = index.oldestEntries(sequence, BLOBS_PER_STEP);
      const fences = [...this.fences];
      const firstFenced = fences.reduce((least, fence) => Math.min(least, fence.sequence), Infinity);
      let freedBytes = 0;
      for (const { digest, row } of entries) {
        if (freedBytes >= wantedBytes) break;
        if (row.sequence >= firstFenced) {
          reached = fences.filter((fence) => fence.sequence <= row.sequence);
          break;
        }
        if ((this.touches.delete(digest.key) && sparesUsed) || this.holds.has(digest.key)) {
          index.touch(digest);
          continue;
        }
        index.remove(digest, row.id);
        removed.push(digest);
        freedBytes += (row.place === 'inline' ? inlineCostBytes : fileCostBytes)(digest.sizeBytes);
      }
      return entries.length > 0 ? freedBytes : undefined;
    });
    this.evicted.blobs += removed.length;
    for (const { sizeBytes } of removed) this.evicted.sizeBytes += sizeBytes;
    for (const fence of reached) await fence.lift();
    await trash.emptied();
    return evictedBytes;
  }

  /** Whether any of the oldest blobs is free to go, so that another pass over the queue is worthwhile. */
  hasUnheldBlobs(): boolean {
    const { index, ledger } = this.parts;
    const entries = index.oldestEntries(ledger.totals.nextSequence, BLOBS_PER_STEP);
    return entries.some(({ digest }) => !this.holds.has(digest.key));
  }

  private async commitTouches(): Promise<void> {
    while (this.touches.size > 0) {
      await this.parts.database.transaction(() => {
        let remaining = TOUCHES_PER_COMMIT;
        for (const [key, digest] of this.touches) {
          if (remaining-- === 0) break;
          this.touches.delete(key);
          this.parts.index.touch(digest);
        }
      });
    }
  }
}
