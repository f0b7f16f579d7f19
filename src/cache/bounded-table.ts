import { crc32 } from 'node:zlib';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { resourceExhausted } from '../base/status-error.js';
import type { Database, Table } from '../store/database.js';

// Three kinds of key share the table: ROW + key → stamp + value + CRC; ORDER + stamp + key → nothing; and the total.
const ROW = Buffer.from('r');
const ORDER = Buffer.from('o');
const AFTER_ORDER = Buffer.from('p');
const TOTAL = Buffer.from('t');
const NOTHING = Buffer.alloc(0);
const STAMP_BYTES = 6;
const CRC_BYTES = 4;
/** Keeps each transaction to a few milliseconds of the event loop. */
const ROWS_PER_COMMIT = 1000;
const MAX_UNCOMMITTED_ROWS = 200_000;
const SWEEP_ABOVE_SHARE = 0.75;
const ROWS_SWEPT_PER_CHANGE = 4;
/** A use is recorded at most this often, so that hits do not each cost a write. */
const TOUCH_INTERVAL_MS = 60_000;

export interface Row {
  readonly stampMs: number;
  readonly value: Buffer;
}

export interface Pruning {
  /** Older rows are pruned as others are written. Until then, `get` still returns them. */
  readonly maxAgeMs?: number;
  /** As the table nears its bound, rows that fail this go first. Those that pass get a new stamp. */
  readonly isNeeded?: (key: Buffer) => boolean;
}

export interface BoundedTableOptions extends Pruning {
  readonly database: Database;
  readonly clock: Clock;
  readonly log: Log;
  readonly name: string;
  readonly maxBytes: number;
}

interface Change {
  readonly id: string;
  readonly key: Buffer;
  readonly row: Row | undefined;
}

/**
 * An LMDB table that drops its oldest rows to stay within a size. A change is visible at once, and committed with
 * others. Its promise tells when; a caller that can afford to lose the change need not await it.
 */
export class BoundedTable {
  private readonly table: Table;
  private readonly uncommitted = new Map<string, Change>();
  private openGroup: { changes: Change[]; committed: Promise<void> } | undefined;
  private lastCommit: Promise<void> = Promise.resolve();
  private rowKey = NOTHING;
  private isClosed = false;

  constructor(private readonly options: BoundedTableOptions) {
    this.table = options.database.table(options.name);
  }

  get(key: Buffer): Row | undefined {
    const change = this.uncommitted.get(key.toString('latin1'));
    if (change) return change.row;
    const row = this.isClosed ? undefined : this.read(key);
    if (!row || row.isSound) return row;
    this.options.log.warn({ table: this.options.name }, 'dropping a damaged cache entry');
    void this.enqueue(key, undefined);
    return undefined;
  }

  /** For rows with no value, of which a check may read a million: this copies nothing. */
  stampOf(key: Buffer): number | undefined {
    if (this.isClosed || this.uncommitted.size > 0) return this.get(key)?.stampMs;
    if (this.rowKey.length !== ROW.length + key.length) this.rowKey = Buffer.concat([ROW, key]);
    else this.rowKey.set(key, ROW.length);
    const stored = this.table.getBinaryFast(this.rowKey);
    if (!stored) return undefined;
    const isSound =
      stored.length === STAMP_BYTES + CRC_BYTES && stored.readUInt32BE(STAMP_BYTES) === crc32(key);
    return isSound ? stored.readUIntBE(0, STAMP_BYTES) : this.get(key)?.stampMs;
  }

  set(key: Buffer, value: Buffer = NOTHING, stampMs = this.options.clock.nowMs()): Promise<void> {
    const { name, maxBytes } = this.options;
    if (diskBytesOf(key, value) > maxBytes) {
      return refuse(`an entry of ${value.length} bytes is too large for ${name}; raise cache.maxSize`);
    }
    if (this.uncommitted.size >= MAX_UNCOMMITTED_ROWS) return refuse(`the disk is behind with ${name}`);
    return this.enqueue(key, { stampMs: Math.floor(stampMs), value });
  }

  /** Records a use of the row that `get` has just given. After an await, this could undo a change. */
  touch(key: Buffer, { stampMs, value }: Row): void {
    if (Math.abs(this.options.clock.nowMs() - stampMs) >= TOUCH_INTERVAL_MS) void this.set(key, value);
  }

  /** The greatest committed key that starts with `prefix`. What follows the prefix must not start with 0xff. */
  lastKeyWith(prefix: Buffer): Buffer | undefined {
    if (this.isClosed) return undefined;
    const end = Buffer.concat([ROW, prefix]);
    const start = Buffer.concat([end, Buffer.of(0xff)]);
    const [key] = this.table.getKeys({ start, end, reverse: true, limit: 1 });
    return key && Buffer.from(key.subarray(ROW.length));
  }

  delete(key: Buffer): Promise<void> {
    return this.get(key) ? this.enqueue(key, undefined) : Promise.resolve();
  }

  /** Resolves once the changes so far are committed, or their failure is logged. */
  settled(): Promise<void> {
    return this.lastCommit;
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.lastCommit;
  }

  private enqueue(key: Buffer, row: Row | undefined): Promise<void> {
    if (this.isClosed) return refuse('clientd is stopping');
    if (!this.openGroup || this.openGroup.changes.length >= ROWS_PER_COMMIT) {
      const changes: Change[] = [];
      const committed = this.lastCommit.then(() => this.commit(changes));
      this.lastCommit = committed.catch((err: unknown) => {
        this.options.log.warn({ err, table: this.options.name }, 'could not save cache entries');
      });
      this.openGroup = { changes, committed };
    }
    const change = { id: key.toString('latin1'), key, row };
    this.uncommitted.set(change.id, change);
    this.openGroup.changes.push(change);
    return this.openGroup.committed;
  }

  private async commit(changes: Change[]): Promise<void> {
    const seal = (): void => {
      if (this.openGroup?.changes === changes) this.openGroup = undefined;
    };
    try {
      await this.options.database.transaction(() => {
        seal();
        this.apply(changes);
      });
    } finally {
      seal();
      for (const change of changes) {
        if (this.uncommitted.get(change.id) === change) this.uncommitted.delete(change.id);
      }
    }
  }

  private apply(changes: readonly Change[]): void {
    let totalBytes = this.table.get(TOTAL)?.readDoubleBE() ?? 0;
    for (const { key, row } of changes) {
      totalBytes -= this.remove(key);
      if (row) totalBytes += this.put(key, row);
    }
    totalBytes = this.sweep(totalBytes, ROWS_SWEPT_PER_CHANGE * changes.length);
    const total = Buffer.alloc(8);
    total.writeDoubleBE(this.prune(totalBytes));
    this.table.putSync(TOTAL, total);
  }

  /** Gives the oldest rows a second chance, so that `prune` drops needed ones only when little else is left. */
  private sweep(totalBytes: number, limit: number): number {
    const { clock, maxBytes, isNeeded } = this.options;
    if (!isNeeded || totalBytes <= SWEEP_ABOVE_SHARE * maxBytes) return totalBytes;
    const keys = Array.from(this.table.getKeys({ start: ORDER, end: AFTER_ORDER, limit }), (orderKey) =>
      Buffer.from(orderKey.subarray(ORDER.length + STAMP_BYTES)),
    );
    const stampMs = Math.floor(clock.nowMs());
    for (const key of keys) {
      const row = this.read(key);
      totalBytes -= this.remove(key);
      if (row?.isSound && isNeeded(key)) totalBytes += this.put(key, { stampMs, value: row.value });
    }
    return totalBytes;
  }

  /** Removes at most twice what a commit can add, so that a backlog is worked off gradually. */
  private prune(totalBytes: number): number {
    const { clock, maxBytes, maxAgeMs = Infinity } = this.options;
    const expiredBeforeMs = clock.nowMs() - maxAgeMs;
    const victims: Buffer[] = [];
    for (const orderKey of this.table.getKeys({
      start: ORDER,
      end: AFTER_ORDER,
      limit: 2 * ROWS_PER_COMMIT,
    })) {
      const isExpired = orderKey.readUIntBE(ORDER.length, STAMP_BYTES) < expiredBeforeMs;
      if (totalBytes <= maxBytes && !isExpired) break;
      const key = Buffer.from(orderKey.subarray(ORDER.length + STAMP_BYTES));
      totalBytes -= diskBytesOf(key, this.read(key)?.value ?? NOTHING);
      victims.push(key);
    }
    for (const key of victims) this.remove(key);
    return totalBytes;
  }

  /** Returns the bytes taken. */
  private put(key: Buffer, { stampMs, value }: Row): number {
    const stamp = stampBytes(stampMs);
    const crc = Buffer.allocUnsafe(CRC_BYTES);
    crc.writeUInt32BE(checksumOf(key, value));
    this.table.putSync(Buffer.concat([ROW, key]), Buffer.concat([stamp, value, crc]));
    this.table.putSync(Buffer.concat([ORDER, stamp, key]), NOTHING);
    return diskBytesOf(key, value);
  }

  /** Returns the bytes freed. */
  private remove(key: Buffer): number {
    const row = this.read(key);
    if (!row) return 0;
    this.table.removeSync(Buffer.concat([ROW, key]));
    this.table.removeSync(Buffer.concat([ORDER, stampBytes(row.stampMs), key]));
    return diskBytesOf(key, row.value);
  }

  private read(key: Buffer): (Row & { isSound: boolean }) | undefined {
    const stored = this.table.get(Buffer.concat([ROW, key]));
    if (!stored) return undefined;
    const value = stored.subarray(STAMP_BYTES, -CRC_BYTES);
    const isSound = checksumOf(key, value) === stored.readUInt32BE(stored.length - CRC_BYTES);
    return { stampMs: stored.readUIntBE(0, STAMP_BYTES), value, isSound };
  }
}

/** Both keys, the value and LMDB's node headers, in pages that are about two thirds full. */
function diskBytesOf(key: Buffer, value: Buffer): number {
  return Math.ceil(1.5 * (2 * key.length + value.length + 36));
}

/** Given an empty buffer, Node's crc32 may forget the value to start from. */
function checksumOf(key: Buffer, value: Buffer): number {
  return value.length === 0 ? crc32(key) : crc32(value, crc32(key));
}

function stampBytes(stampMs: number): Buffer {
  const bytes = Buffer.allocUnsafe(STAMP_BYTES);
  bytes.writeUIntBE(stampMs, 0, STAMP_BYTES);
  return bytes;
}

/** A rejection that, like a failed commit, is safe to ignore. */
function refuse(reason: string): Promise<void> {
  const refusal = Promise.reject(resourceExhausted(reason));
  refusal.catch(() => {});
  return refusal;
}
