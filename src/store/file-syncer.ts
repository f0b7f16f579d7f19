import { errnoOf } from '../base/status-error.js';
import { syncPath } from './blob-files.js';
import type { IndexEntry } from './blob-index.js';
import { keepRemains } from './recovery.js';
import { fitsSeal, settledSeal } from './seal.js';
import type { StoreParts } from './store-parts.js';

const SYNC_DELAY_MS = 1000;
const FILES_PER_GROUP = 512;
/** Bounds what a start after a power cut must hash. */
const MAX_UNSYNCED_FILES = 16 * 1024;
/** Half of libuv's pool, which commits and reads need too. */
const PARALLEL_SYNCS = 2;
const LOST_WRITE = new Set(['EIO', 'ENOSPC', 'EDQUOT']);

/** Makes new files durable in groups, and then clears their unsynced marks. */
export class FileSyncer {
  private isTimerSet = false;
  private group: Promise<void> | undefined;

  constructor(private readonly parts: StoreParts) {}

  get isBehind(): boolean {
    return this.parts.ledger.totals.unsyncedFiles >= MAX_UNSYNCED_FILES;
  }

  schedule(): void {
    if (this.isTimerSet) return;
    this.isTimerSet = true;
    const { clock, closing, log } = this.parts;
    const sync = async (): Promise<void> => {
      this.isTimerSet = false;
      await this.syncAll(closing).catch((err: unknown) => {
        if (!closing.aborted) log.warn({ err }, 'could not sync new blobs');
      });
    };
    clock.sleep(SYNC_DELAY_MS, closing).then(sync, () => {});
  }

  /** Covers every file committed so far. */
  async syncAll(signal?: AbortSignal): Promise<void> {
    const lastId = this.parts.ledger.allocateId();
    for (;;) {
      signal?.throwIfAborted();
      const [oldest] = this.parts.index.unsyncedEntries(1);
      if (!oldest || oldest.row.id > lastId) return;
      await this.syncGroup();
    }
  }

  /** Joins the group that is under way, or starts one. */
  syncGroup(): Promise<void> {
    return (this.group ??= this.runGroup().finally(() => (this.group = undefined)));
  }

  async idle(): Promise<void> {
    await this.group?.catch(() => {});
  }

  private async runGroup(): Promise<void> {
    const { database, files, index } = this.parts;
    const entries = index.unsyncedEntries(FILES_PER_GROUP);
    const lost = new Set<IndexEntry>();
    const queue = entries.values();
    const work = async (): Promise<void> => {
      for (const entry of queue) if (!(await this.syncFile(entry))) lost.add(entry);
    };
    await Promise.all(Array.from({ length: PARALLEL_SYNCS }, work));
    // A file that left `incoming/` and then lost its row to a power cut would never be found.
    await database.flush();
    await files.settle(entries.map(({ row }) => row.id));
    const seals = new Map(entries.map((entry) => [entry, this.finalSeal(entry)]));
    await database.transaction(() => {
      for (const entry of entries) {
        if (!lost.has(entry)) {
          index.markSynced(entry.digest, entry.row.id, seals.get(entry));
        } else if (index.find(entry.digest)?.id === entry.row.id) {
          keepRemains(this.parts, entry, false);
          index.remove(entry.digest, entry.row.id);
        }
      }
    });
  }

  /** Nothing for a file that has changed since it was sealed. */
  private finalSeal({ row }: IndexEntry): number | undefined {
    const stats = this.parts.files.stat({ ...row, place: 'synced' })?.stats;
    return stats && fitsSeal(stats, row.seal) ? settledSeal(stats) : undefined;
  }

  private async syncFile({ digest, row }: IndexEntry): Promise<boolean> {
    const path = this.parts.files.locate(row, digest.sizeBytes);
    if (path === undefined) return false;
    try {
      await syncPath(path);
      return true;
    } catch (err) {
      const errno = errnoOf(err) ?? '';
      if (errno === 'ENOENT') return false;
      if (!LOST_WRITE.has(errno)) throw err;
      // The kernel reports a failed write-back once: a second sync would succeed without the bytes.
      this.parts.log.error({ err, digest: digest.toString() }, 'dropping a blob that the disk did not take');
      return false;
    }
  }
}
