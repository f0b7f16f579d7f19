import { setMaxListeners } from 'node:events';
import { join } from 'node:path';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { unavailable } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { BlobStore } from '../store/blob-store.js';
import type { Database } from '../store/database.js';
import type { Owner } from './attributes.js';
import { BlobReader } from './blob-reader.js';
import type { CasFolder } from './cas/cas-node.js';
import { CasTree } from './cas/cas-tree.js';
import { InstanceFolder } from './cas/instance-folder.js';
import { MessageFolders } from './cas/message-folders.js';
import { RecentResults } from './cas/recent-results.js';
import { DownloadWaits } from './download-waits.js';
import { FileClock } from './file-clock.js';
import { FileSystem } from './file-system.js';
import { Handover } from './handover/handover.js';
import { KernelView } from './kernel-view.js';
import { Prefetcher } from './prefetch/prefetcher.js';
import { FileContents } from './tree/file-contents.js';
import { FilePool } from './tree/file-pool.js';
import { LazyFolders } from './tree/lazy-folders.js';
import { Reaper } from './tree/reaper.js';
import { TreeCheck } from './tree/tree-check.js';
import { TreeRows } from './tree/tree-rows.js';
import { WritableTree } from './tree/writable-tree.js';

const SETTLE_WAIT_MS = 50;
const MAX_SETTLE_WAITS = 600;

export interface VfsOptions {
  /** The cache folder. */
  readonly directory: string;
  readonly store: BlobStore;
  readonly database: Database;
  readonly routes: Routes;
  readonly owner: Owner;
  readonly retryForMs: number;
  /** The most that prefetch may hold unread. Without it, nothing is prefetched. */
  readonly prefetchBudgetBytes?: number | undefined;
  readonly clock: Clock;
  readonly log: Log;
}

/** The file tree: `fileSystem` for a driver, `tree` and `contents` for those who change it from inside. */
export interface Vfs {
  readonly fileSystem: FileSystem;
  readonly tree: WritableTree;
  readonly contents: FileContents;
  readonly check: TreeCheck;
  /** Resolves once the files that a power cut left without a name are set aside. */
  readonly recovered: Promise<void>;
  readonly folders: LazyFolders;
  readonly waits: DownloadWaits;
  readonly cas: CasFolder;
  readonly prefetcher: Prefetcher | undefined;
  readonly handover: Handover;
  /** Waits, for a while, until what was deleted has let go of its space and its pins. */
  settle(signal: AbortSignal): Promise<void>;
  close(): Promise<void>;
}

/** Replays the journal. From here on, the blobs that the tree needs are safe from eviction. */
export function openVfs({
  directory,
  store,
  database,
  routes,
  owner,
  retryForMs,
  ...options
}: VfsOptions): Vfs {
  const { log } = options;
  const stopping = new AbortController();
  const { signal } = stopping;
  // One listener for each action result that is being asked for or kept.
  setMaxListeners(0, signal);

  const clock = new FileClock(options.clock);
  const kernel = new KernelView();
  const rows = new TreeRows({ journalDirectory: join(directory, 'journal'), database, store, log });
  const tree: WritableTree = new WritableTree({
    rows,
    kernel,
    clock,
    owner,
    closing: signal,
    onOrphan: (id) => reaper.add(id),
  });
  const pool = new FilePool(join(directory, 'pool'), store.setAside);
  const check = new TreeCheck({ tree, pool, store, database });
  const recovered = check.recover(join(directory, 'journal'), signal).catch((err: unknown) => {
    if (!signal.aborted) log.warn({ err }, 'could not set aside all that the file tree has lost');
  });
  const reaper = new Reaper(tree, pool, kernel, log);
  const blobs = new BlobReader({ store, routes, retryForMs, clock: options.clock, log, signal });
  const contents = new FileContents({ tree, pool, reaper, blobs, store, kernel, clock, signal });
  const casFolder = new InstanceFolder({
    routes,
    blobs,
    recent: routes.recent,
    folders: new MessageFolders(blobs),
    results: new RecentResults(routes, options.clock, signal),
    clock: options.clock,
  });
  const cas = new CasTree(casFolder, owner, () => pool.reserve.freeing(() => rows.allocateId()));
  const folders = new LazyFolders(tree, blobs);
  const waits = new DownloadWaits(tree, options.clock);
  const budgetBytes = options.prefetchBudgetBytes;
  const prefetcher = budgetBytes
    ? new Prefetcher({ cas, tree, blobs, routes, budgetBytes, clock: options.clock, log, signal })
    : undefined;
  const fileSystem = new FileSystem({
    cas,
    tree,
    contents,
    folders,
    waits,
    pool,
    reaper,
    blobs,
    kernel,
    routes,
    prefetcher,
  });

  const handover = new Handover({ directory: join(directory, 'handover'), database, tree, cas, kernel });

  async function close(): Promise<void> {
    stopping.abort(unavailable('the daemon is stopping'));
    await recovered;
    await contents.stop();
    await reaper.stop();
    await rows.close();
    blobs.close();
    pool.close();
    handover.close();
  }

  async function settle(waiter: AbortSignal): Promise<void> {
    for (let waits = 0; waits < MAX_SETTLE_WAITS && !reaper.isIdle; waits++)
      await options.clock.sleep(SETTLE_WAIT_MS, waiter);
    await rows.sync();
  }
  return {
    fileSystem,
    tree,
    contents,
    folders,
    waits,
    cas: casFolder,
    prefetcher,
    handover,
    check,
    recovered,
    settle,
    close,
  };
}
