import { setImmediate as nextTurn } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { SMALL_BLOB_BYTES } from '../../upstream/batching-blobs.js';
import type { FolderView, FolderViews } from './folder-views.js';
import type { PrefetchQueue } from './prefetch-queue.js';

const LISTINGS_TO_START = 3;
/** A person who types `ls` is slower than this. */
const MAX_PAUSE_MS = 2000;
/** Each folder that is listed pays for this many ahead. */
const CREDIT_PER_LISTING = 32;
const MAX_CREDIT = 512;
const MAX_PENDING = 4096;
const ENTRIES_PER_TURN = 2048;

/** One program's listings, each of a folder in one that it listed before. */
interface Descent {
  listings: number;
  lastAtMs: number;
  credit: number;
  /** Folders whose subfolders are yet to be looked at, and those subfolders. The next is last. */
  readonly parents: FolderView[];
  readonly pending: FolderView[];
  readonly seen: LRUCache<string, true>;
  isFilling: boolean;
}

/** Notices a program that lists its way down a tree, and fetches the Directory messages below it. */
export class FolderReadAhead {
  private readonly descents = new LRUCache<number, Descent>({ max: 256, ttl: 60_000, ttlAutopurge: true });

  constructor(
    private readonly views: FolderViews,
    private readonly queue: PrefetchQueue,
    private readonly onError: (error: unknown) => void,
  ) {}

  listed(id: number, parentId: number, folder: FolderView, nowMs: number): void {
    if (this.descents.has(id)) return;
    const known = this.descents.get(parentId);
    const descent = known ?? newDescent();
    this.descents.set(id, descent);
    descent.listings = nowMs - descent.lastAtMs > MAX_PAUSE_MS ? 1 : descent.listings + 1;
    descent.lastAtMs = nowMs;
    descent.credit = Math.min(descent.credit + CREDIT_PER_LISTING, MAX_CREDIT);
    // An input root may have been entered before, and is then an ordinary folder with lazy ones in it.
    const parent = known || !folder.message ? undefined : this.views.folder(parentId);
    if (parent && !parent.message) {
      this.descents.set(parentId, descent);
      descent.parents.push(parent);
    }
    if (descent.parents.length < MAX_PENDING) descent.parents.push(folder);
    if (descent.listings < LISTINGS_TO_START || descent.isFilling) return;
    descent.isFilling = true;
    void this.fill(descent)
      .catch(this.onError)
      .finally(() => (descent.isFilling = false));
  }

  private async fill(descent: Descent): Promise<void> {
    const { queue } = this;
    const { parents, pending } = descent;
    while (descent.credit > 0 && parents.length + pending.length > 0) {
      for (const parent of parents.splice(0)) await this.addSubfolders(descent, parent);
      const folders = pending.splice(-descent.credit).reverse();
      descent.credit -= folders.length;
      const messages = folders.flatMap(({ message }) => message ?? []);
      for (const message of messages) {
        if (message.digest.sizeBytes <= SMALL_BLOB_BYTES && queue.lacks(message)) queue.add(message, 'ahead');
      }
      await Promise.all(messages.map(({ digest }) => queue.ended(digest)));
      parents.unshift(...folders.reverse());
    }
  }

  private async addSubfolders({ pending, seen }: Descent, parent: FolderView): Promise<void> {
    if (seen.has(parent.key) || this.views.isLeaf(parent)) return;
    await nextTurn();
    const listing = await this.views.listing(parent);
    if (!listing) return;
    seen.set(parent.key, true);
    const found: FolderView[] = [];
    for (const [index, name] of listing.names.entries()) {
      if (index % ENTRIES_PER_TURN === ENTRIES_PER_TURN - 1) await nextTurn();
      const child = listing.child(name);
      if (child && 'folder' in child && child.folder.message) found.push(child.folder);
      if (found.length >= MAX_PENDING) break;
    }
    pending.push(...found.reverse());
    pending.splice(0, pending.length - MAX_PENDING);
  }
}

function newDescent(): Descent {
  // Bounded by size, since `max` would allocate all its slots for each `ls`.
  const seen = new LRUCache<string, true>({ maxSize: MAX_PENDING, sizeCalculation: () => 1 });
  return { listings: 0, lastAtMs: -Infinity, credit: 0, parents: [], pending: [], seen, isFilling: false };
}
