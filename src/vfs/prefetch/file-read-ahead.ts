import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Digest } from '../../reapi/digest.js';
import { SMALL_BLOB_BYTES } from '../../upstream/batching-blobs.js';
import type { FolderViews, Step } from './folder-views.js';
import type { OnUse, PrefetchQueue } from './prefetch-queue.js';
import { type Order, type Stop, walkOn } from './walk-on.js';

/** How many programs can be followed at once. */
const MAX_TRAILS = 4;
const READS_TO_START = 3;
/** A read continues a trail if it skips fewer lazy files than this, among no more entries than that. */
const MAX_SKIPPED_FILES = 4;
const MAX_SEARCHED_ENTRIES = 256;
/** Each byte read pays for this many ahead, which bounds the waste whatever the program does next. */
const CREDIT_PER_BYTE = 3;
const MIN_FILE_COST_BYTES = 4096;
/** What it costs to pass an entry that needs no fetch. */
const ENTRY_COST_BYTES = 64;
const MAX_AHEAD_BYTES = 8 * 1024 * 1024;
const ENTRIES_PER_TURN = 256;
const MAX_WAITING_MISSES = 64;

/** One program's way through a tree. */
interface Trail {
  /** The node that it read last. */
  id: number;
  reads: number;
  order: Order;
  /** The depth of the highest folder that it has moved in. Read-ahead stays below that. */
  top: number;
  creditBytes: number;
  aheadBytes: number;
  walk: AsyncGenerator<Stop> | undefined;
  isFilling: boolean;
}

const costOf = (digest: Digest): number => Math.max(digest.sizeBytes, MIN_FILE_COST_BYTES);
const isSmall = (digest: Digest): boolean => digest.sizeBytes <= SMALL_BLOB_BYTES;

/** Notices a program that reads files in a row, and fetches the small ones that come next. */
export class FileReadAhead {
  /** The latest first. */
  private trails: Trail[] = [];
  private lastMiss: Promise<void> = Promise.resolve();
  private waitingMisses = 0;

  constructor(
    private readonly views: FolderViews,
    private readonly queue: PrefetchQueue,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** A file is read that is not here, and was not foreseen. */
  missed(id: number, digest: Digest): void {
    if (!isSmall(digest) || this.waitingMisses >= MAX_WAITING_MISSES) return;
    this.waitingMisses++;
    this.lastMiss = this.lastMiss
      .then(() => this.follow(id, digest))
      .catch(this.onError)
      .finally(() => this.waitingMisses--);
  }

  private async follow(id: number, digest: Digest): Promise<void> {
    const steps = this.views.stepsTo(id);
    if (steps.length === 0 || this.trails.some((trail) => trail.id === id)) return;
    const trail = (await this.findTrail(steps, digest)) ?? {
      id,
      reads: 0,
      order: 'listed',
      top: steps.length - 1,
      creditBytes: 0,
      aheadBytes: 0,
      walk: undefined,
      isFilling: false,
    };
    trail.aheadBytes = 0;
    if (++trail.reads >= READS_TO_START) trail.walk = walkOn(this.views, steps.slice(trail.top), trail.order);
    this.advance(trail, id, digest);
  }

  /** The trail that leads to this file, with its order and top brought up to date. */
  private async findTrail(steps: readonly Step[], digest: Digest): Promise<Trail | undefined> {
    for (const trail of this.trails) {
      const before = this.views.stepsTo(trail.id);
      const shared = before.filter((step, depth) => step.id === steps[depth]?.id).length;
      if (shared === 0) continue;
      const from = before.slice(shared - 1);
      const listed = await this.distance(from, 'listed', digest);
      const sorted = await this.distance(from, 'sorted', digest);
      if (Math.min(listed, sorted) === Infinity) continue;
      if (listed !== sorted) trail.order = listed < sorted ? 'listed' : 'sorted';
      trail.top = Math.min(trail.top, shared - 1);
      return trail;
    }
    return undefined;
  }

  /** How many unfetched files lie between. Infinity if they are too many. */
  private async distance(from: readonly Step[], order: Order, digest: Digest): Promise<number> {
    let [skipped, searched] = [0, 0];
    for await (const { file, folders } of walkOn(this.views, from, order)) {
      if (file?.digest.key === digest.key) return skipped;
      if (folders || (file && isSmall(file.digest) && this.queue.lacks(file))) skipped++;
      if (skipped >= MAX_SKIPPED_FILES || ++searched >= MAX_SEARCHED_ENTRIES) break;
    }
    return Infinity;
  }

  private advance(trail: Trail, id: number, digest: Digest): void {
    trail.id = id;
    trail.creditBytes = Math.min(trail.creditBytes + CREDIT_PER_BYTE * costOf(digest), MAX_AHEAD_BYTES);
    if (this.trails[0] !== trail)
      this.trails = [trail, ...this.trails.filter((other) => other !== trail)].slice(0, MAX_TRAILS);
    // Waiting until there is much to ask for makes for few, full batches.
    const roomBytes = Math.min(trail.creditBytes, MAX_AHEAD_BYTES - trail.aheadBytes);
    if (!trail.walk || trail.isFilling || roomBytes < trail.aheadBytes / 4) return;
    trail.isFilling = true;
    void this.fill(trail)
      .catch(this.onError)
      .finally(() => (trail.isFilling = false));
  }

  private async fill(trail: Trail): Promise<void> {
    const { queue } = this;
    const onUse: OnUse = (id, digest) => {
      trail.aheadBytes = Math.max(trail.aheadBytes - costOf(digest), 0);
      this.advance(trail, id, digest);
    };
    for (let count = 0; trail.walk && trail.creditBytes > 0 && trail.aheadBytes < MAX_AHEAD_BYTES; count++) {
      if (count % ENTRIES_PER_TURN === 0) await nextTurn();
      const { walk } = trail;
      const next = await walk.next();
      if (next.done) {
        if (trail.walk === walk) trail.walk = undefined;
        continue;
      }
      const { file, folders = [] } = next.value;
      trail.creditBytes -= ENTRY_COST_BYTES;
      if (file && isSmall(file.digest) && queue.lacks(file)) {
        if (!queue.add(file, 'ahead', onUse)) return;
        trail.creditBytes -= costOf(file.digest);
        trail.aheadBytes += costOf(file.digest);
      }
      for (const folder of folders) {
        if (
          trail.creditBytes > 0 &&
          isSmall(folder.digest) &&
          queue.lacks(folder) &&
          queue.add(folder, 'ahead')
        )
          trail.creditBytes -= folder.digest.sizeBytes;
      }
      if (folders[0]) await queue.ended(folders[0].digest);
    }
  }
}
