import { chmodSync, statSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { constants } from 'node:os';
import { dirname } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { type RootDatabase, open } from 'lmdb';
import { Code, StatusError, unavailable } from '../base/status-error.js';
import { syncPath } from './blob-files.js';
import type { Database, Table } from './database.js';

const MAX_TABLES = 64;
/** Address space only. LMDB maps more when it needs to. */
const INITIAL_MAP_BYTES = 16 * 1024 ** 3;
const MAX_CHANGES_PER_COMMIT = 1024;
export const BINARY = { encoding: 'binary', keyEncoding: 'binary' } as const;

/** For state in memory that must follow what is committed. */
export interface CommitObserver {
  /** The last step of each transaction. */
  beforeCommit?(): void;
  afterCommit?(isCommitted: boolean): void;
}

interface Change {
  run(): void;
  settle(failure: StatusError | undefined): void;
}

interface TableStats {
  readonly pageSize: number;
  readonly treeBranchPageCount: number;
  readonly treeLeafPageCount: number;
  readonly overflowPages: number;
}

export function openEnvironment(path: string, readOnly = false): RootDatabase<Buffer, Buffer> {
  return open<Buffer, Buffer>(path, {
    ...BINARY,
    readOnly,
    noSubdir: true,
    maxDbs: MAX_TABLES + 16,
    mapSize: INITIAL_MAP_BYTES,
    overlappingSync: !readOnly,
    // Its batches have a promise that nobody can catch, so a failed commit would end the process.
    eventTurnBatching: false,
  });
}

/** Runs one transaction at a time. The changes that arrive meanwhile share the next. */
export class LmdbDatabase implements Database {
  /** The file's size as of the last commit. */
  fileBytes: number;
  /** Whether the code that runs now is part of a transaction, and so sees its changes. */
  isInTransaction = false;
  private readonly root: RootDatabase<Buffer, Buffer>;
  private readonly tables = new Map<string, Table>();
  private readonly observers: CommitObserver[] = [];
  private readonly queue: Change[] = [];
  private readonly flushWaiters = new Set<(failure: StatusError) => void>();
  private committing: Promise<void> | undefined;
  private isClosed = false;

  constructor(private readonly path: string) {
    this.root = openEnvironment(path);
    for (const file of [path, `${path}-lock`]) chmodSync(file, 0o600);
    this.fileBytes = statSync(path).size;
  }

  table(name: string): Table {
    const table = this.tables.get(name) ?? this.root.openDB<Buffer, Buffer>(name, BINARY);
    this.tables.set(name, table);
    return table;
  }

  observe(observer: CommitObserver): void {
    this.observers.push(observer);
  }

  transaction<T>(change: () => T): Promise<T> {
    if (this.isClosed) return Promise.reject(unavailable('the store is closed'));
    return new Promise((resolve, reject) => {
      let finish: (() => void) | undefined;
      this.queue.push({
        run: () => {
          try {
            const result = change();
            finish = () => resolve(result);
          } catch (cause) {
            finish = () => reject(StatusError.from(cause));
          }
        },
        settle: (failure) => (failure ? reject(failure) : finish?.()),
      });
      this.committing ??= this.commitQueue();
    });
  }

  async flush(): Promise<void> {
    await this.transaction(() => {});
    // After a failed commit, lmdb never settles `flushed`.
    await new Promise<void>((resolve, reject) => {
      this.flushWaiters.add(reject);
      void this.root.flushed.then(() => resolve(), reject).finally(() => this.flushWaiters.delete(reject));
    });
  }

  /** The pages that the open tables use. The rest of the file is free for reuse. */
  measureLiveBytes(): number {
    let liveBytes = 0;
    for (const table of this.tables.values()) {
      const stats = table.getStats() as TableStats;
      liveBytes +=
        (stats.treeBranchPageCount + stats.treeLeafPageCount + stats.overflowPages) * stats.pageSize;
    }
    return liveBytes;
  }

  /** Replaces the file by a copy without free pages. Closes the database, even if that fails. */
  async compactAndClose(): Promise<void> {
    const copy = `${this.path}-compact`;
    try {
      await rm(copy, { force: true });
      await this.root.backup(copy, true).finally(() => this.close());
      await syncPath(copy);
      await rename(copy, this.path);
      await syncPath(dirname(this.path));
    } finally {
      await rm(copy, { force: true });
    }
  }

  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    await this.committing;
    // lmdb waits for the last transaction's flush, which never comes if it failed. An empty one needs no room.
    await this.root.transaction(() => {});
    await this.root.close();
  }

  private runTogether(changes: readonly Change[]): void {
    this.isInTransaction = true;
    try {
      for (const change of changes) change.run();
      for (const observer of this.observers) observer.beforeCommit?.();
    } finally {
      this.isInTransaction = false;
    }
  }

  private async commitQueue(): Promise<void> {
    do {
      let changes: Change[] = [];
      let failure: StatusError | undefined;
      try {
        await this.root.transaction(() => {
          changes = this.queue.splice(0, MAX_CHANGES_PER_COMMIT);
          this.runTogether(changes);
        });
      } catch (cause) {
        failure = await explainFailure(cause);
        if (changes.length === 0) changes = this.queue.splice(0);
        this.root.resetReadTxn();
        for (const reject of this.flushWaiters) reject(failure);
        this.flushWaiters.clear();
      }
      this.fileBytes = statSync(this.path, { throwIfNoEntry: false })?.size ?? this.fileBytes;
      for (const observer of this.observers) observer.afterCommit?.(!failure);
      for (const change of changes) change.settle(failure);
    } while (this.queue.length > 0);
    this.committing = undefined;
  }
}

/** lmdb gives the reason in a second promise, which must be caught and may never settle. */
async function explainFailure(thrown: unknown): Promise<StatusError> {
  let cause = thrown;
  if (thrown instanceof Error && 'commitError' in thrown && thrown.commitError instanceof Promise) {
    const reason = thrown.commitError.catch((error: unknown) => error);
    cause = await Promise.race([reason, setImmediate(thrown)]);
  }
  const code = cause instanceof Error && 'code' in cause ? cause.code : undefined;
  const { ENOSPC, EDQUOT, EFBIG, EIO } = constants.errno;
  // LMDB reports a short write as EIO.
  const mayBeFull = cause === thrown || [ENOSPC, EDQUOT, EFBIG, EIO].some((errno) => errno === code);
  const message = `the store's database could not commit (${StatusError.from(cause).message})`;
  if (!mayBeFull) return new StatusError(Code.INTERNAL, message, { cause });
  const remedy = 'if the disk is full, free some of it or lower cache.maxSize';
  return new StatusError(Code.RESOURCE_EXHAUSTED, `${message}; ${remedy}`, { cause, errno: 'ENOSPC' });
}
