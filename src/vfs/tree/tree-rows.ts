import { LRUCache } from 'lru-cache';
import type { Log } from '../../base/log.js';
import { StatusError } from '../../base/status-error.js';
import type { BlobStore } from '../../store/blob-store.js';
import type { Database } from '../../store/database.js';
import type { ByteString } from '../byte-string.js';
import { fsError } from '../fs-error.js';
import { type Inode, pinnedDigest } from './inode.js';
import { Journal, type Position } from './journal.js';
import { type Entry, RowChanges } from './row-changes.js';
import { TreeTables } from './tree-tables.js';

const FOLD_AFTER_MS = 1000;
/** A fold runs on the event loop, and this many rows take it some milliseconds. */
const FOLD_AT_ROWS = 4096;
const FOLD_AT_JOURNAL_BYTES = 8 * 1024 * 1024;
/** Reached only when LMDB cannot commit. */
const MAX_UNFOLDED_ROWS = 256 * 1024;
/** While it cannot, changes to the same few rows would grow the journal for ever. */
const MAX_JOURNAL_BYTES = 64 * 1024 * 1024;
const CACHED_INODES = 16 * 1024;
const ID_BLOCK = 64 * 1024;
const LISTING_PAGE = 64;

export interface TreeRowsOptions {
  readonly journalDirectory: string;
  readonly database: Database;
  readonly store: BlobStore;
  readonly log: Log;
}

/**
 * The tree's inodes and entries, read and changed synchronously. A change goes to the journal and stays in
 * memory, in front of LMDB, until a fold has committed it together with others.
 */
export class TreeRows {
  /** The kernel's request whose change the daemon before made last, and so may not have answered. Zero if none. */
  inheritedRequest: number;
  /** The kernel's request that is being served. The next change records it. */
  currentRequest: number | undefined;
  private readonly tables: TreeTables;
  private readonly journal: Journal;
  private readonly cachedInodes = new LRUCache<number, Inode>({ max: CACHED_INODES });

  // A read looks at these in order, and then at LMDB.
  private open: RowChanges | undefined;
  private journaled = new RowChanges();
  private folding: RowChanges | undefined;

  /** Stand in for the pins of journaled inodes. */
  private holds: (() => void)[] = [];
  private sequence: number;
  private idLimit: number;
  private nextId: number;
  private readonly firstId: number;
  private foldedSequence: number;
  private lastFold: Promise<void> = Promise.resolve();
  private nextFold: Promise<void> | undefined;
  private foldTimer: NodeJS.Timeout | undefined;
  private lastFlush: Promise<void> = Promise.resolve();
  /** LMDB has commits that no flush is known to cover, done or under way. */
  private isFlushOwed: boolean;
  private isFoldFailing = false;
  private isClosed = false;

  constructor(private readonly options: TreeRowsOptions) {
    this.tables = new TreeTables(options.database, options.store.pins);
    this.journal = new Journal(options.journalDirectory, options.log);
    let position = this.tables.position();
    this.foldedSequence = position.sequence;
    for (const record of this.journal.replay(position.sequence)) {
      this.accept(record.changes);
      position = record;
    }
    // An earlier daemon may have died between a commit and its flush.
    this.isFlushOwed = !this.journal.isEmpty;
    this.inheritedRequest = this.journaled.request ?? this.tables.lastRequest();
    this.sequence = position.sequence;
    this.firstId = this.nextId = this.idLimit = position.idLimit;
    this.scheduleFold();
  }

  get hasLostChanges(): boolean {
    return this.journal.hasLostChanges;
  }

  forgetLastRequest(): void {
    this.inheritedRequest = 0;
    this.append(Object.assign(new RowChanges(), { request: 0 }), this.idLimit);
  }

  inode(id: number): Inode | undefined {
    let inode = this.open?.inodes.get(id);
    if (inode === undefined) inode = this.journaled.inodes.get(id);
    if (inode === undefined) inode = this.folding?.inodes.get(id);
    if (inode !== undefined) return inode ?? undefined;

    inode = this.cachedInodes.get(id);
    if (inode) return inode;
    inode = this.tables.inode(id);
    if (inode) this.cachedInodes.set(id, inode);
    return inode;
  }

  /** For a walk over many inodes, which would only empty the cache. */
  peekInode(id: number): Inode | undefined {
    const isChanged =
      this.open?.inodes.has(id) || this.journaled.inodes.has(id) || this.folding?.inodes.has(id);
    return isChanged ? this.inode(id) : this.tables.inode(id);
  }

  entry(parent: number, name: ByteString): Entry | undefined {
    const changed = this.changedEntry(parent, name);
    return changed === undefined ? this.tables.entry(parent, name) : (changed ?? undefined);
  }

  /** A folder's entries in cookie order. Do not keep the generator across an `await`: resume by cookie. */
  *list(parent: number, afterCookie = 0): Generator<Entry> {
    for (let limit = LISTING_PAGE, isLast = false; !isLast; limit = Math.min(2 * limit, 1024)) {
      const page = this.tables.list(parent, afterCookie, limit);
      isLast = page.length < limit;
      for (const entry of page) {
        afterCookie = entry.cookie;
        const changed = this.changedEntry(parent, entry.name);
        if (changed === undefined || changed?.cookie === entry.cookie) yield entry;
      }
    }

    // What LMDB lacks is newer than all that it has.
    const newer: Entry[] = [];
    for (const layer of [this.folding, this.journaled, this.open]) {
      for (const entry of layer?.entries.get(parent)?.values() ?? []) {
        if (entry && entry.cookie > afterCookie && this.changedEntry(parent, entry.name) === entry)
          newer.push(entry);
      }
    }
    yield* newer.sort((a, b) => a.cookie - b.cookie);
  }

  /** Inodes that no entry names. For use at the start, before anything holds one. */
  orphanIds(): Set<number> {
    const candidates = [...this.tables.orphanIds(), ...this.journaled.inodes.keys()];
    return new Set(candidates.filter((id) => this.inode(id)?.links === 0));
  }

  /** This daemon has given out the ids from `first` up to `next`. */
  get idBounds(): { first: number; next: number } {
    return { first: this.firstId, next: this.nextId };
  }

  /** A number for a node, a cookie or a pool file, never given before: not by an earlier daemon either. */
  allocateId(): number {
    if (this.nextId >= this.idLimit) this.append(new RowChanges(), this.idLimit + ID_BLOCK);
    return this.nextId++;
  }

  /** Runs `edit` as one change, which is whole or absent after a throw or a crash. Calls can nest. */
  change<T>(edit: (changes: RowChanges) => T): T {
    if (this.open) return edit(this.open);
    if (this.journaled.size > MAX_UNFOLDED_ROWS) throw fsError('ENOSPC');
    if (this.isFoldFailing && this.journal.diskBytes > MAX_JOURNAL_BYTES) throw fsError('ENOSPC');
    const changes = (this.open = new RowChanges());
    try {
      const result = edit(changes);
      changes.request = this.currentRequest;
      if (changes.size > 0) this.append(changes, this.idLimit);
      return result;
    } finally {
      this.open = undefined;
    }
  }

  /** Whoever makes changes in bulk awaits this between them, so that folding keeps up. */
  async makeRoom(): Promise<void> {
    if (this.journaled.size >= FOLD_AT_ROWS) {
      // The next fold starts when the last has ended, and the caller goes on while that one commits.
      const next = this.fold();
      next.catch(() => {});
      await (this.isFoldFailing ? next : this.lastFold.catch(() => next));
    }
    await new Promise(setImmediate);
  }

  /** Resolves once every change so far survives a power cut. */
  async sync(): Promise<void> {
    await this.fold();
    await this.lastFlush;
  }

  async close(): Promise<void> {
    // The journal keeps whatever cannot be folded now.
    await this.sync().catch(() => {});
    this.isClosed = true;
    clearTimeout(this.foldTimer);
    this.journal.endSegment();
  }

  private changedEntry(parent: number, name: ByteString): Entry | null | undefined {
    let entry = this.open?.entries.get(parent)?.get(name);
    if (entry === undefined) entry = this.journaled.entries.get(parent)?.get(name);
    if (entry === undefined) entry = this.folding?.entries.get(parent)?.get(name);
    return entry;
  }

  private append(changes: RowChanges, idLimit: number): void {
    this.journal.append({ sequence: this.sequence + 1, idLimit, changes });
    this.sequence++;
    this.idLimit = idLimit;
    this.accept(changes);
    const isDue =
      this.journaled.size >= FOLD_AT_ROWS || this.journal.currentSizeBytes >= FOLD_AT_JOURNAL_BYTES;
    if (isDue && !this.isFoldFailing && !this.nextFold) this.fold().catch(() => {});
    else this.scheduleFold();
  }

  private accept(changes: RowChanges): void {
    for (const [id, inode] of changes.inodes) {
      this.cachedInodes.delete(id);
      const pin = pinnedDigest(inode ?? undefined);
      if (pin) this.holds.push(this.options.store.hold(pin));
    }
    this.journaled.absorb(changes);
  }

  private scheduleFold(): void {
    if (this.isClosed) return;
    this.foldTimer ??= setTimeout(() => {
      this.foldTimer = undefined;
      this.fold().catch(() => {});
    }, FOLD_AFTER_MS).unref();
  }

  /** One fold runs at a time, and all who ask meanwhile share the next. */
  private fold(): Promise<void> {
    const start = (): Promise<void> => {
      this.nextFold = undefined;
      return (this.lastFold = this.foldOnce());
    };
    return (this.nextFold ??= this.lastFold.then(start, start));
  }

  private async foldOnce(): Promise<void> {
    if (this.sequence === this.foldedSequence) {
      if (this.isFlushOwed) this.startFlush();
      return;
    }
    const position: Position = { sequence: this.sequence, idLimit: this.idLimit };
    const changes = (this.folding = this.journaled);
    const holds = this.holds;
    this.journaled = new RowChanges();
    this.holds = [];
    this.journal.endSegment();
    try {
      await this.options.database.transaction(() => this.tables.apply(changes, position));
    } catch (cause) {
      changes.absorb(this.journaled);
      this.journaled = changes;
      this.holds = holds.concat(this.holds);
      throw this.foldFailed(cause);
    } finally {
      this.folding = undefined;
    }
    this.isFoldFailing = false;
    this.foldedSequence = position.sequence;
    for (const release of holds) release();
    this.startFlush();
  }

  private startFlush(): void {
    const sequence = this.foldedSequence;
    this.isFlushOwed = false;
    this.lastFlush = this.options.database.flush().then(() => this.journal.discardThrough(sequence));
    this.lastFlush.catch((cause: unknown) => {
      this.isFlushOwed = true;
      this.foldFailed(cause);
    });
  }

  private foldFailed(cause: unknown): StatusError {
    const error = StatusError.from(cause).during('saving the file tree');
    if (!this.isFoldFailing)
      this.options.log.error(`${error.message}; the journal keeps the changes meanwhile`);
    this.isFoldFailing = true;
    this.scheduleFold();
    return error;
  }
}
