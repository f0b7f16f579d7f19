import type { Table } from './database.js';
import type { LmdbDatabase } from './lmdb-database.js';

const KEY = Buffer.from('totals');

const EMPTY_TOTALS = {
  bootId: '',
  nextId: 1,
  nextSequence: 1,
  blobs: 0,
  fileBytes: 0,
  inlineBytes: 0,
  pinnedFileBytes: 0,
  pinnedInlineBytes: 0,
  unsyncedFiles: 0,
  /** What LMDB's file would shrink to. Measured only while that file is too large for the budget. */
  liveDatabaseBytes: 0,
};

export type Totals = typeof EMPTY_TOTALS;

/** The store's counters, committed with the rows that they count, so that a start scans nothing. */
export class Ledger {
  /** Change these only inside a transaction. */
  totals: Totals;
  private readonly table: Table;
  private committed: string;
  private written: string;
  /** Ids are handed out between transactions, so a failed one must not take them back. */
  private nextId: number;

  constructor(database: LmdbDatabase) {
    this.table = database.table('store.ledger');
    this.committed = this.table.getBinary(KEY)?.toString() ?? JSON.stringify(EMPTY_TOTALS);
    this.written = this.committed;
    this.totals = JSON.parse(this.committed) as Totals;
    this.nextId = this.totals.nextId;
    database.observe(this);
  }

  allocateId(): number {
    return this.nextId++;
  }

  beforeCommit(): void {
    this.written = JSON.stringify(this.totals);
    if (this.written === this.committed) return;
    this.totals.nextId = this.nextId;
    this.written = JSON.stringify(this.totals);
    this.table.putSync(KEY, Buffer.from(this.written));
  }

  afterCommit(isCommitted: boolean): void {
    if (isCommitted) this.committed = this.written;
    else this.totals = JSON.parse(this.committed) as Totals;
  }
}
