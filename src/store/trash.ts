import type { Log } from '../base/log.js';
import type { BlobFiles } from './blob-files.js';
import { keyNumber, numberKey } from './blob-row.js';
import type { Table } from './database.js';
import type { LmdbDatabase } from './lmdb-database.js';

const NOTHING = Buffer.alloc(0);

/** Deletes the files of removed rows. A note committed with the removal lets a start finish the job. */
export class Trash {
  /** Disk that the ledger no longer counts and that is not yet free. */
  pendingBytes = 0;
  private readonly table: Table;
  private uncommitted = { ids: [] as number[], costBytes: 0 };
  private deleting = Promise.resolve();

  constructor(
    private readonly database: LmdbDatabase,
    private readonly files: BlobFiles,
    private readonly log: Log,
  ) {
    this.table = database.table('store.trash');
    database.observe(this);
  }

  /** Inside a transaction. */
  add(id: number, costBytes: number): void {
    this.table.putSync(numberKey(id), NOTHING);
    this.uncommitted.ids.push(id);
    this.uncommitted.costBytes += costBytes;
    this.pendingBytes += costBytes;
  }

  afterCommit(isCommitted: boolean): void {
    const { ids, costBytes } = this.uncommitted;
    if (ids.length === 0) return;
    this.uncommitted = { ids: [], costBytes: 0 };
    if (!isCommitted) {
      this.pendingBytes -= costBytes;
      return;
    }
    this.deleting = this.deleting.then(async () => {
      await this.delete(ids);
      this.pendingBytes -= costBytes;
    });
  }

  /** Resolves once the files of the rows removed so far are gone. */
  emptied(): Promise<void> {
    return this.deleting;
  }

  async recover(): Promise<void> {
    await this.delete([...this.table.getKeys().map(keyNumber)]);
  }

  private async delete(ids: readonly number[]): Promise<void> {
    const warn = (err: unknown): void => this.log.warn({ err }, 'the next start will finish deleting blobs');
    const deleted: number[] = [];
    for (const id of ids) await this.files.remove(id).then(() => deleted.push(id), warn);
    if (deleted.length === 0) return;
    const forget = (): void => deleted.forEach((id) => this.table.removeSync(numberKey(id)));
    this.database.transaction(forget).catch(warn);
  }
}
