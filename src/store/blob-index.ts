import { Digest } from '../reapi/digest.js';
import {
  type BlobRow,
  decodeRow,
  encodeRow,
  fileCostBytes,
  inlineCostBytes,
  keyNumber,
  numberKey,
} from './blob-row.js';
import type { Pins } from './blob-store.js';
import type { Table } from './database.js';
import type { Ledger } from './ledger.js';
import type { LmdbDatabase } from './lmdb-database.js';
import { LoggedTable } from './logged-table.js';
import { inlineSeal } from './seal.js';
import type { Trash } from './trash.js';

const NOTHING = Buffer.alloc(0);
/** A page holds about 40 rows, so a merge of this share brings several to each page that it writes. */
const MERGED_SHARE = 1 / 8;
const MAX_CHANGES_PER_MERGE = 64 * 1024;
const SIZE_BYTES = 8;

export interface IndexEntry {
  readonly digest: Digest;
  readonly row: BlobRow;
}

/**
 * The tables that describe blobs, kept in step with each other and the ledger. Whatever changes them runs inside
 * a transaction. A blob is in the recency queue exactly when it is not pinned, so eviction never meets a pin.
 */
export class BlobIndex {
  readonly pins: Pins = {
    add: (digest, owner) => this.changePin(digest, owner, 1),
    remove: (digest, owner) => this.changePin(digest, owner, -1),
  };
  /** Since the start. A blob whose use sequence has been above this has not been removed since. */
  highestRemovedSequence = 0;
  /** The cost of the blobs inserted since the start. */
  addedBytes = 0;
  private readonly rows: LoggedTable;
  private readonly inline: Table;
  private readonly recency: Table;
  private readonly unsynced: Table;
  private readonly pinOwners: Table;
  private readonly pinCounts: Table;
  /** Removed by the transaction in flight. Readers still see these rows, and must not count on them. */
  private readonly leavingIds = new Set<number>();

  constructor(
    database: LmdbDatabase,
    private readonly ledger: Ledger,
    private readonly trash: Trash,
  ) {
    this.rows = new LoggedTable({
      database,
      name: 'store.blobs',
      changesPerMerge: () => Math.min(ledger.totals.blobs * MERGED_SHARE, MAX_CHANGES_PER_MERGE),
      suffixBytes: SIZE_BYTES,
    });
    this.inline = database.table('store.inline');
    this.recency = database.table('store.recency');
    this.unsynced = database.table('store.unsynced');
    this.pinOwners = database.table('store.pins');
    this.pinCounts = database.table('store.pin-counts');
    database.observe({ afterCommit: () => this.leavingIds.clear() });
  }

  find(digest: Digest): BlobRow | undefined {
    const row = this.rowAt(digest.toBytes());
    return row && !this.leavingIds.has(row.id) ? row : undefined;
  }

  withHashOf(digest: Digest): Digest | undefined {
    const key = this.rows.keyStartingAs(digest.toBytes());
    return key && Digest.readFrom(key);
  }

  /** A copy, which the caller may keep. */
  inlineBytes(row: BlobRow): Buffer | undefined {
    return this.inline.getBinary(numberKey(row.id));
  }

  /** The seal that the inline bytes have now, if they have this size. */
  inlineSealOf(row: BlobRow, sizeBytes: number): number | undefined {
    const bytes = this.inline.getBinaryFast(numberKey(row.id));
    // lmdb's shared buffer only pretends to have the value's length.
    return bytes?.length === sizeBytes ? inlineSeal(bytes.subarray(0, sizeBytes)) : undefined;
  }

  isPinned(digest: Digest): boolean {
    return this.pinCount(digest.toBytes()) > 0;
  }

  /** Each blob that is there throughout, once. The index can change between two steps. */
  *allEntries(entriesPerStep: number): Generator<IndexEntry[]> {
    for (const keys of this.rows.keys(entriesPerStep))
      yield this.withRows(keys.map((key) => Digest.readFrom(key)));
  }

  isUnsynced(id: number): boolean {
    return this.unsynced.doesExist(numberKey(id));
  }

  unsyncedEntries(limit?: number): IndexEntry[] {
    return this.entriesOf(this.unsynced, { limit });
  }

  /** The least recently used blobs that are not pinned and were last used before `sequence`. */
  oldestEntries(sequence: number, limit: number): IndexEntry[] {
    return this.entriesOf(this.recency, { end: numberKey(sequence), limit });
  }

  /** Adds a blob that has no row: inline if its bytes are given, else as the unsynced file `id`. */
  insert(digest: Digest, id: number, seal: number, bytes?: Buffer): void {
    const { totals } = this.ledger;
    const key = digest.toBytes();
    const row: BlobRow = { place: bytes ? 'inline' : 'unsynced', id, sequence: totals.nextSequence++, seal };
    this.rows.put(key, encodeRow(row));
    if (bytes) {
      this.inline.putSync(numberKey(id), bytes);
    } else {
      this.unsynced.putSync(numberKey(id), key);
      totals.unsyncedFiles++;
    }
    this.count(digest, row, 1);
    this.addedBytes += (bytes ? inlineCostBytes : fileCostBytes)(digest.sizeBytes);
    if (this.pinCount(key) > 0) this.countPinned(digest, row, 1);
    else this.recency.putSync(numberKey(row.sequence), key);
  }

  /** Does nothing if the blob has been written anew since `id` was read. Its pins stay. */
  remove(digest: Digest, id: number): void {
    const key = digest.toBytes();
    const row = this.rowAt(key);
    if (row?.id !== id) return;
    this.rows.remove(key);
    this.leavingIds.add(id);
    this.highestRemovedSequence = Math.max(this.highestRemovedSequence, row.sequence);
    if (row.place === 'inline') this.inline.removeSync(numberKey(id));
    else this.trash.add(id, fileCostBytes(digest.sizeBytes));
    if (row.place === 'unsynced') this.unmark(id);
    this.count(digest, row, -1);
    if (this.pinCount(key) > 0) this.countPinned(digest, row, -1);
    else this.recency.removeSync(numberKey(row.sequence));
  }

  reseal(digest: Digest, id: number, seal: number | undefined): void {
    const key = digest.toBytes();
    const row = this.rowAt(key);
    if (row?.id === id) this.rows.put(key, encodeRow({ ...row, seal }));
  }

  markSynced(digest: Digest, id: number, seal: number | undefined): void {
    const key = digest.toBytes();
    const row = this.rowAt(key);
    if (row?.id !== id || row.place !== 'unsynced') return;
    this.rows.put(key, encodeRow({ ...row, place: 'synced', seal: seal ?? row.seal }));
    this.unmark(id);
  }

  /** Makes a blob the most recently used. */
  touch(digest: Digest): void {
    const key = digest.toBytes();
    const row = this.rowAt(key);
    if (!row) return;
    const sequence = this.ledger.totals.nextSequence++;
    this.rows.put(key, encodeRow({ ...row, sequence }));
    if (this.pinCount(key) > 0) return;
    this.recency.removeSync(numberKey(row.sequence));
    this.recency.putSync(numberKey(sequence), key);
  }

  private changePin(digest: Digest, owner: Buffer, change: 1 | -1): void {
    const isAdding = change === 1;
    const key = digest.toBytes();
    const ownerKey = Buffer.concat([key, owner]);
    if (this.pinOwners.doesExist(ownerKey) === isAdding) return;
    if (isAdding) this.pinOwners.putSync(ownerKey, NOTHING);
    else this.pinOwners.removeSync(ownerKey);

    const count = this.pinCount(key) + change;
    if (count > 0) this.pinCounts.putSync(key, numberKey(count));
    else this.pinCounts.removeSync(key);

    const isFirstOrLast = count === (isAdding ? 1 : 0);
    const row = isFirstOrLast ? this.rowAt(key) : undefined;
    if (!row) return;
    this.countPinned(digest, row, change);
    if (isAdding) this.recency.removeSync(numberKey(row.sequence));
    else this.recency.putSync(numberKey(row.sequence), key);
  }

  private pinCount(key: Buffer): number {
    const bytes = this.pinCounts.getBinaryFast(key);
    return bytes ? keyNumber(bytes) : 0;
  }

  private rowAt(key: Buffer): BlobRow | undefined {
    const bytes = this.rows.get(key);
    return bytes && decodeRow(bytes);
  }

  private entriesOf(table: Table, range: { end?: Buffer; limit?: number }): IndexEntry[] {
    return this.withRows([...table.getRange(range).map(({ value }) => Digest.readFrom(value))]);
  }

  private withRows(digests: readonly Digest[]): IndexEntry[] {
    return digests.flatMap((digest) => {
      const row = this.rowAt(digest.toBytes());
      return row ? [{ digest, row }] : [];
    });
  }

  private unmark(id: number): void {
    this.unsynced.removeSync(numberKey(id));
    this.ledger.totals.unsyncedFiles--;
  }

  private count({ sizeBytes }: Digest, row: BlobRow, sign: 1 | -1): void {
    const { totals } = this.ledger;
    totals.blobs += sign;
    if (row.place === 'inline') totals.inlineBytes += sign * inlineCostBytes(sizeBytes);
    else totals.fileBytes += sign * fileCostBytes(sizeBytes);
  }

  private countPinned({ sizeBytes }: Digest, row: BlobRow, sign: 1 | -1): void {
    const { totals } = this.ledger;
    if (row.place === 'inline') totals.pinnedInlineBytes += sign * inlineCostBytes(sizeBytes);
    else totals.pinnedFileBytes += sign * fileCostBytes(sizeBytes);
  }
}
