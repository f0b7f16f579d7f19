import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { type Clock, untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { Code, StatusError, dataLoss, hasCode, unavailable } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import { BlobFiles, syncPath } from './blob-files.js';
import { BlobIndex } from './blob-index.js';
import type { BlobRow } from './blob-row.js';
import type { BlobStore, BlobWriter, OpenBlob, Pins, StoreUsage, UseMarks } from './blob-store.js';
import { Budget, isOversized } from './budget.js';
import { DatabaseGuard } from './database-guard.js';
import type { Database } from './database.js';
import { DiskRoom } from './disk-room.js';
import { Evictor } from './evictor.js';
import { FileSyncer } from './file-syncer.js';
import { prepareFormat } from './format.js';
import { Inspector } from './inspector.js';
import { Intake } from './intake.js';
import { Ledger } from './ledger.js';
import { LmdbDatabase } from './lmdb-database.js';
import { MemoryBlob } from './open-blobs.js';
import { probeDatabase } from './probe.js';
import { readBootId, recover } from './recovery.js';
import { Room } from './room.js';
import { SetAside } from './set-aside.js';
import type { StoreParts } from './store-parts.js';
import { Trash } from './trash.js';
import { SequenceMarks } from './use-marks.js';

const BLOBS_PER_CHECK_STEP = 64;
const LARGE_BLOB_BYTES = 2 * 1024 * 1024;
const LATEST_LARGE_BLOBS = 1024;

export interface StoreOptions {
  /** The cache folder. The store keeps to `store/` in it. */
  readonly directory: string;
  readonly maxSizeBytes: number;
  readonly clock: Clock;
  readonly log: Log;
  /** Differs after each reboot. The kernel's by default. */
  readonly bootId?: string;
  /** Read the whole database first. If it is damaged, set it aside as any start would, or fail with DATA_LOSS. */
  readonly check?: 'repair' | 'refuse';
}

/** The blobs on this disk, and the database that other layers share. See docs/store.md. */
export class Store implements BlobStore {
  readonly database: Database;
  readonly pins: Pins;
  readonly marks: UseMarks;
  mayHaveLostRows = false;
  /** The database has been read through, or this daemon has got through its start with it. */
  private isDatabaseProven = false;
  private readonly inspector: Inspector;
  private readonly stop = new AbortController();
  private readonly parts: StoreParts;
  private readonly budget: Budget;
  private readonly evictor: Evictor;
  private readonly room: Room;
  private readonly disk: DiskRoom;
  private readonly syncer: FileSyncer;
  private readonly intake: Intake;
  private readonly largeBlobs = new LRUCache<string, Digest>({ max: LATEST_LARGE_BLOBS });
  private closed: Promise<void> | undefined;

  private constructor(
    database: LmdbDatabase,
    files: BlobFiles,
    private readonly guard: DatabaseGuard,
    readonly setAside: SetAside,
    { directory, maxSizeBytes, clock, log }: StoreOptions,
  ) {
    const ledger = new Ledger(database);
    const trash = new Trash(database, files, log);
    const index = new BlobIndex(database, ledger, trash);
    const parts = { database, ledger, index, files, trash, setAside, clock, log, closing: this.stop.signal };
    this.parts = parts;
    this.pins = index.pins;
    this.budget = new Budget(parts, maxSizeBytes);
    this.evictor = new Evictor(parts);
    this.marks = new SequenceMarks(parts, this.budget, this.evictor);
    this.room = new Room(parts, this.budget, this.evictor);
    this.disk = new DiskRoom({
      folder: directory,
      clock,
      closing: this.stop.signal,
      evictableBytes: () => this.budget.chargedBytes - this.budget.floorBytes,
      evict: (bytes) =>
        this.shrink(this.usage().usedBytes - bytes, this.stop.signal).then(() => trash.emptied()),
    });
    this.syncer = new FileSyncer(parts);
    this.inspector = new Inspector(parts, (digest) => this.evictor.isHeld(digest));
    const open = (digest: Digest): OpenBlob | undefined => this.open(digest);
    this.intake = new Intake(parts, this.budget, this.room, this.evictor, this.syncer, this.inspector, open);
    this.database = {
      table: (name) => database.table(name),
      transaction: (change) => database.transaction(change),
      flush: () => this.flush(),
    };
  }

  static async open(options: StoreOptions): Promise<Store> {
    const folder = join(options.directory, 'store');
    let database: LmdbDatabase | undefined;
    try {
      const setAside = new SetAside(options.directory, options.log);
      await prepareFormat(folder, setAside);
      const guard = new DatabaseGuard(options.directory, options.log);
      const damage = await guard.findDamage(options.check !== undefined);
      if (damage && options.check === 'refuse') {
        guard.markSuspect();
        throw dataLoss(`it is unreadable (${damage})`);
      }
      if (damage) guard.setAllAside(damage, setAside);
      const files = new BlobFiles(folder);
      await files.prepare();
      guard.markOpen();
      database = await openDatabase(guard.path, options);
      guard.markOpen();
      await Promise.all([syncPath(folder), syncPath(options.directory)]);
      const store = new Store(database, files, guard, setAside, options);
      const isRebooted = await recover(store.parts, options.bootId ?? (await readBootId()));
      store.mayHaveLostRows = isRebooted && !guard.wasClosed;
      store.isDatabaseProven = options.check !== undefined;
      if (store.parts.ledger.totals.unsyncedFiles > 0) store.syncer.schedule();
      return store;
    } catch (cause) {
      await database?.close();
      // The database opened, but the index's log is damaged.
      if (database && !options.check && hasCode(cause, Code.DATA_LOSS))
        return Store.open({ ...options, check: 'repair' });
      throw StatusError.from(cause).during(`opening the store in ${folder}`);
    }
  }

  /** Nothing is evicted before this call, so that the layers above can take their holds first. */
  startEviction(): void {
    this.isDatabaseProven = true;
    this.room.start();
    if (!this.budget.isOversized) return;
    const { database, log } = this.parts;
    log.warn(
      { databaseBytes: database.fileBytes },
      'the database is large for cache.maxSize; a restart shrinks it',
    );
    // Each commit measures it, now with the tables of the other layers open.
    database
      .transaction(() => {})
      .catch((err: unknown) => log.warn({ err }, 'could not measure the database'));
  }

  has(digest: Digest): boolean {
    if (digest.isEmpty) return true;
    const row = this.find(digest);
    if (!row) return false;
    // A false "present" would keep clients from sending the very bytes that heal it.
    if (!this.inspector.isSound({ digest, row })) return false;
    this.evictor.noteUse(digest, row);
    return true;
  }

  contains(digest: Digest): boolean {
    return this.parts.index.find(digest) !== undefined;
  }

  withHashOf(digest: Digest): Digest | undefined {
    this.stop.signal.throwIfAborted();
    return this.parts.index.withHashOf(digest);
  }

  open(digest: Digest): OpenBlob | undefined {
    if (digest.isEmpty) return new MemoryBlob(digest, new Uint8Array());
    const row = this.find(digest);
    if (!row) return this.openPending(digest);
    try {
      const blob = this.inspector.open({ digest, row });
      if (blob) this.evictor.noteUse(digest, row);
      return blob;
    } catch (cause) {
      throw StatusError.from(cause).during(`opening blob ${digest.toString()}`);
    }
  }

  openOnceChecked(digest: Digest, signal?: AbortSignal): Promise<OpenBlob | undefined> | undefined {
    const check = this.inspector.checkOf(digest);
    return check && (signal ? untilAborted(check, signal) : check).then(() => this.open(digest));
  }

  /** Reads every row in another process, and says what is wrong. The next start then sets the database aside. */
  async checkDatabase(signal: AbortSignal): Promise<string | undefined> {
    const damage = await probeDatabase(this.guard.path, { isInUse: true, signal });
    if (damage) {
      this.guard.markSuspect();
      this.setAside.report(`the database is damaged (${damage}); restart clientd to set it aside`);
    }
    return damage;
  }

  /** Hashes every blob, whatever its seal says. It does not count as a use. */
  async *checkBlobs(
    repairs: boolean,
    signal: AbortSignal,
  ): AsyncIterable<{ digest: Digest; isIntact: boolean }> {
    this.stop.signal.throwIfAborted();
    for (const entries of this.parts.index.allEntries(BLOBS_PER_CHECK_STEP)) {
      for (const entry of entries) {
        signal.throwIfAborted();
        const { digest, row } = entry;
        const isIntact = await this.inspector.isIntact(entry);
        // It was evicted or replaced meanwhile.
        if (this.find(digest)?.id !== row.id) continue;
        if (!isIntact) await (repairs ? this.inspector.drop(entry) : this.inspector.unseal(entry));
        yield { digest, isIntact };
      }
      await setImmediate();
      this.stop.signal.throwIfAborted();
    }
  }

  put(digest: Digest, bytes: Uint8Array): Promise<void> {
    return this.storing(digest, async () => {
      if (!this.hasDiskFor(digest)) await this.disk.claim(digest.sizeBytes);
      return this.intake.put(digest, bytes);
    });
  }

  putSoon(digest: Digest, bytes: Uint8Array): boolean {
    // It can be served from memory even if the room comes too late.
    if (!this.hasDiskFor(digest)) this.disk.claim(digest.sizeBytes).catch(() => {});
    return this.intake.putSoon(digest, bytes);
  }

  createWriter(digest: Digest, signal?: AbortSignal): Promise<BlobWriter> {
    return this.storing(digest, async () => {
      // Nothing is evicted for a blob that the cache could never hold.
      const mayFit = digest.sizeBytes <= this.budget.maxSizeBytes;
      if (mayFit && !digest.isEmpty && !this.disk.tryClaim(digest.sizeBytes)) {
        const claim = this.disk.claim(digest.sizeBytes);
        await (signal ? untilAborted(claim, signal) : claim);
      }
      return this.intake.createWriter(digest, signal);
    });
  }

  adopt(digest: Digest, path: string): Promise<void> {
    return this.storing(digest, () => this.intake.adopt(digest, path));
  }

  async settled(): Promise<void> {
    await Promise.all([this.intake.pending.settled(), this.inspector.idle()]);
  }

  hold(digest: Digest): () => void {
    return this.evictor.hold(digest);
  }

  /** Evicts, oldest first, until the store takes at most `targetBytes` or all that is left is pinned or held. */
  async shrink(targetBytes: number, signal: AbortSignal): Promise<void> {
    await this.settled();
    await this.evictor.saveTouches();
    const newest = this.parts.ledger.totals.nextSequence;
    while (this.usage().usedBytes > targetBytes) {
      signal.throwIfAborted();
      if ((await this.evictor.step(this.usage().usedBytes - targetBytes, newest, false)) === undefined)
        return;
    }
  }

  latestLargeBlobs(): Digest[] {
    return [...this.largeBlobs.values()].filter((digest) => this.contains(digest));
  }

  /** Since the store was opened. */
  get evicted(): { readonly blobs: number; readonly sizeBytes: number } {
    return this.evictor.evicted;
  }

  usage(): StoreUsage {
    return this.budget.usage();
  }

  /** Fails the writers that wait for room. Files not yet synced stay marked, and the next start syncs them. */
  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    if (!this.intake.pending.isEmpty) await this.intake.pending.settled();
    this.stop.abort(unavailable('the store is closed'));
    await this.room.close();
    await Promise.all([
      this.evictor.saveTouches(),
      this.syncer.idle(),
      this.intake.idle(),
      this.inspector.idle(),
    ]);
    await this.parts.database.transaction(() => {}).catch(() => {});
    await this.parts.trash.emptied();
    await this.parts.database.close();
    // A start that failed counts as a crash, in case the database was the cause.
    if (this.isDatabaseProven) this.guard.markClosed();
  }

  /** A row that survives a power cut is of no use without its file. */
  private async flush(): Promise<void> {
    try {
      this.stop.signal.throwIfAborted();
      await this.syncer.syncAll(this.stop.signal);
      await this.parts.database.flush();
    } catch (cause) {
      throw StatusError.from(cause).during('syncing the store');
    }
  }

  private async storing<T>(digest: Digest, work: () => Promise<T>): Promise<T> {
    try {
      this.stop.signal.throwIfAborted();
      if (digest.sizeBytes > LARGE_BLOB_BYTES) this.largeBlobs.set(digest.key, digest);
      return await work();
    } catch (cause) {
      const error = StatusError.from(cause);
      throw error.code === Code.INVALID_ARGUMENT ? error : error.during(`storing blob ${digest.toString()}`);
    }
  }

  private hasDiskFor(digest: Digest): boolean {
    return digest.isEmpty || this.disk.tryClaim(digest.sizeBytes) || this.contains(digest);
  }

  private find(digest: Digest): BlobRow | undefined {
    this.stop.signal.throwIfAborted();
    return this.parts.index.find(digest);
  }

  private openPending(digest: Digest): OpenBlob | undefined {
    const bytes = this.intake.pending.get(digest);
    return bytes && new MemoryBlob(digest, bytes);
  }
}

/** Gives back the free pages of a file that has outgrown the budget. Only now does nobody have a table open. */
async function openDatabase(path: string, { maxSizeBytes, log }: StoreOptions): Promise<LmdbDatabase> {
  const database = new LmdbDatabase(path);
  if (!isOversized(database.fileBytes, maxSizeBytes)) return database;
  const { liveDatabaseBytes } = new Ledger(database).totals;
  if (liveDatabaseBytes > 0 && liveDatabaseBytes < database.fileBytes * 0.75) {
    await database
      .compactAndClose()
      .catch((err: unknown) => log.warn({ err }, 'could not shrink the database'));
  }
  await database.close();
  return new LmdbDatabase(path);
}
