import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.js';
import type { Digest } from '../reapi/digest.js';
import type { BoundedTable } from './bounded-table.js';
import type { RowScope } from './row-scope.js';

const MAX_REMEMBERED = 50_000;

/** Which blobs each route's cluster was lately seen to have. Absence is never kept: anyone may upload next. */
export class ExistenceCache {
  // `maxSize`, unlike `max`, allocates nothing in advance.
  private readonly seenAtMs = new LRUCache<string, number>({
    maxSize: MAX_REMEMBERED,
    sizeCalculation: () => 1,
  });

  constructor(
    private readonly table: BoundedTable,
    private readonly lifetimeMs: number,
    private readonly clock: Clock,
  ) {}

  has(route: RowScope, digest: Digest): boolean {
    const key = route.keyOf(digest);
    const id = key.toString('latin1');
    const remembered = this.seenAtMs.get(id);
    const seenAtMs = remembered ?? this.table.get(key)?.stampMs;
    if (seenAtMs === undefined || !this.isFresh(seenAtMs)) return false;
    if (remembered === undefined) this.seenAtMs.set(id, seenAtMs);
    return true;
  }

  add(route: RowScope, digest: Digest, seenAtMs: number): void {
    if (!this.isFresh(seenAtMs)) return;
    const key = route.keyOf(digest);
    this.seenAtMs.set(key.toString('latin1'), seenAtMs);
    void this.table.set(key, undefined, seenAtMs);
  }

  delete(route: RowScope, digest: Digest): void {
    const key = route.keyOf(digest);
    this.seenAtMs.delete(key.toString('latin1'));
    void this.table.delete(key);
  }

  /** A time in the future means that the clock was set back, and tells nothing about age. */
  isFresh(seenAtMs: number): boolean {
    const ageMs = this.clock.nowMs() - seenAtMs;
    return ageMs >= 0 && ageMs < this.lifetimeMs;
  }
}
