import type { StoreUsage } from './blob-store.js';
import type { StoreParts } from './store-parts.js';

const INLINE_SHARE = 1 / 4;
/** LMDB's file is oversized past this share of the budget, as after `maxSize` was lowered. */
const OVERSIZED_SHARE = 3 / 4;
const OVERSIZED_CHARGE_SHARE = 1 / 2;
/** Kept free for the pages that a commit copies, which nobody reserves. */
const HEADROOM_SHARE = 1 / 32;
const MAX_HEADROOM_BYTES = 16 * 1024 * 1024;

export function isOversized(databaseBytes: number, maxSizeBytes: number): boolean {
  return databaseBytes > maxSizeBytes * OVERSIZED_SHARE;
}

/** Says what counts against `maxSize`. */
export class Budget {
  private pendingInlineBytes = 0;

  constructor(
    private readonly parts: StoreParts,
    readonly maxSizeBytes: number,
  ) {}

  /** Measures an oversized database. Call it inside a transaction. */
  measure(): void {
    const { database, ledger } = this.parts;
    if (this.isOversized) ledger.totals.liveDatabaseBytes = database.measureLiveBytes();
  }

  get isOversized(): boolean {
    return isOversized(this.parts.database.fileBytes, this.maxSizeBytes);
  }

  get chargedBytes(): number {
    const { ledger, trash } = this.parts;
    return this.databaseCharge(0) + ledger.totals.fileBytes + trash.pendingBytes;
  }

  /** What would still be charged with everything evicted that is not pinned. */
  get floorBytes(): number {
    const { inlineBytes, pinnedInlineBytes, pinnedFileBytes } = this.parts.ledger.totals;
    return this.databaseCharge(inlineBytes - pinnedInlineBytes) + pinnedFileBytes;
  }

  /** Claims part of the cap on inline blobs for a write in flight, if that much is left. */
  claimInline(costBytes: number): boolean {
    const totalBytes = this.parts.ledger.totals.inlineBytes + this.pendingInlineBytes + costBytes;
    if (totalBytes > this.maxSizeBytes * INLINE_SHARE) return false;
    this.pendingInlineBytes += costBytes;
    return true;
  }

  releaseInline(costBytes: number): void {
    this.pendingInlineBytes -= costBytes;
  }

  usage(): StoreUsage {
    const { database, ledger, trash } = this.parts;
    const { blobs, fileBytes, pinnedFileBytes, pinnedInlineBytes } = ledger.totals;
    return {
      maxSizeBytes: this.maxSizeBytes,
      usedBytes: database.fileBytes + fileBytes + trash.pendingBytes,
      pinnedBytes: pinnedFileBytes + pinnedInlineBytes,
      blobs,
    };
  }

  /** Only a start can shrink the file. Charging all of an oversized one would refuse every write until then. */
  private databaseCharge(evictedBytes: number): number {
    const headroomBytes = Math.min(this.maxSizeBytes * HEADROOM_SHARE, MAX_HEADROOM_BYTES);
    if (!this.isOversized) return this.parts.database.fileBytes + headroomBytes;
    const liveBytes = this.parts.ledger.totals.liveDatabaseBytes - evictedBytes;
    return Math.max(liveBytes, this.maxSizeBytes * OVERSIZED_CHARGE_SHARE) + headroomBytes;
  }
}
