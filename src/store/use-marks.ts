import type { Digest } from '../reapi/digest.js';
import type { UseMark, UseMarks } from './blob-store.js';
import type { Budget } from './budget.js';
import type { Evictor } from './evictor.js';
import type { StoreParts } from './store-parts.js';

const BLOBS_PER_COMMIT = 1024;
/** A mark lasts until at least this share of the cache has been written, so that renewals stay rare. */
const LEAST_TURNOVER_SHARE = 1 / 16;

/** Eviction goes by the use sequence, so the lowest number in a set of blobs speaks for all of them. */
export class SequenceMarks implements UseMarks {
  constructor(
    private readonly parts: StoreParts,
    private readonly budget: Budget,
    private readonly evictor: Evictor,
  ) {}

  async use(digests: readonly Digest[]): Promise<UseMark> {
    const { database, index, ledger } = this.parts;
    const { addedBytes } = index;
    let sequence = ledger.totals.nextSequence;
    const lower = (digest: Digest): void => {
      sequence = Math.min(sequence, index.find(digest)?.sequence ?? 0);
    };
    const old: Digest[] = [];
    for (const digest of digests) {
      if (this.isOld(digest)) old.push(digest);
      else if (!digest.isEmpty) lower(digest);
    }
    while (old.length > 0) {
      const batch = old.splice(0, BLOBS_PER_COMMIT);
      await database.transaction(() => {
        for (const digest of batch) {
          if (this.isOld(digest)) index.touch(digest);
          lower(digest);
        }
      });
    }
    return { sequence, addedBytes };
  }

  isIntact({ sequence }: UseMark): boolean {
    return sequence > this.parts.index.highestRemovedSequence;
  }

  isFresh(mark: UseMark): boolean {
    if (!this.isIntact(mark)) return false;
    const { index, ledger } = this.parts;
    const roomBytes = this.budget.maxSizeBytes - this.budget.floorBytes;
    if (index.addedBytes - mark.addedBytes < roomBytes * LEAST_TURNOVER_SHARE) return true;
    const { nextSequence } = ledger.totals;
    const oldest = index.oldestEntries(nextSequence, 1)[0]?.row.sequence ?? 0;
    return mark.sequence > (oldest + nextSequence) / 2;
  }

  fence({ sequence }: UseMark, holdEach: () => Promise<void>): () => void {
    return this.evictor.fence(sequence, holdEach);
  }

  private isOld(digest: Digest): boolean {
    const { index } = this.parts;
    const row = index.find(digest);
    return row !== undefined && (row.sequence <= index.highestRemovedSequence || !this.evictor.isRecent(row));
  }
}
