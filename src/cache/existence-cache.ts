import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.js';
import type { Digest } from '../reapi/digest.js';
import type { BoundedTable } from './bounded-table.js';
import type { RowScope } from './row-scope.js';

const MAX_REMEMBERED = 50_000;
const MAX_ROUTES = 4096;
const NEVER = -Infinity;

/** Which blobs each route's cluster was lately seen to have. Absence is never kept: anyone may upload next. */
export class ExistenceCache {
  // `maxSize`, unlike `max`, allocates nothing in advance.
  private readonly seenAtMs = new LRUCache<string, number>({
    maxSize: MAX_REMEMBERED,
    sizeCalculation: () => 1,
  });
  /** Apart from the sightings, so that no number of those pushes a loss out. */
  private readonly losses = new LRUCache<string, number>({ maxSize: MAX_ROUTES, sizeCalculation: () => 1 });

  constructor(
    private readonly table: BoundedTable,
    private readonly lifetimeMs: number,
    private readonly clock: Clock,
  ) {}

  has(route: RowScope, digest: Digest): boolean {
    return this.knownUntilMs(route, digest) !== NEVER;
  }

  /** When the sighting of a blob expires, or -Infinity if there is no valid one. */
  knownUntilMs(route: RowScope, digest: Digest): number {
    const seenAtMs = this.stampOf(route.keyOf(digest)) ?? NEVER;
    return this.isFresh(seenAtMs) && seenAtMs > this.lostAtMs(route) ? seenAtMs + this.lifetimeMs : NEVER;
  }

  /** Whether the cluster had the blob, however long ago, since it was last found to have lost any. */
  wasSeen(route: RowScope, digest: Digest, untilMs: number): boolean {
    const seenAtMs = this.stampOf(route.keyOf(digest)) ?? NEVER;
    return seenAtMs > this.lostAtMs(route) && seenAtMs <= untilMs;
  }

  /** One row records the time of the loss. Being newer than the rows that it voids, it is evicted after them. */
  distrustAll(route: RowScope): Promise<void> {
    const lostAtMs = Math.max(this.clock.nowMs(), this.lostAtMs(route));
    this.losses.set(route.id, lostAtMs);
    return this.table.set(route.prefix, undefined, lostAtMs);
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

  lostAtMs({ prefix, id }: RowScope): number {
    let lostAtMs = this.losses.get(id);
    if (lostAtMs === undefined) this.losses.set(id, (lostAtMs = this.table.get(prefix)?.stampMs ?? NEVER));
    return lostAtMs;
  }

  /** A row that is read stays in LMDB: a check of a large output path would otherwise churn all that is in memory. */
  private stampOf(key: Buffer): number | undefined {
    return this.seenAtMs.get(key.toString('latin1')) ?? this.table.stampOf(key);
  }
}
