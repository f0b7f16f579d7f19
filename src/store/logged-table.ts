import type { Table } from './database.js';
import type { LmdbDatabase } from './lmdb-database.js';
import { type LogState, RowLog, type RowTexts } from './row-log.js';

const GONE = '';
/** More than one, so that a merge ends before the next is due. */
const MERGED_PER_CHANGE = 1.25;
/** A step copies the pages on its way down the tree, which fewer rows would not repay. */
const LEAST_MERGE_STEP = 64;

export interface LoggedTableOptions {
  readonly database: LmdbDatabase;
  readonly name: string;
  /** How many changes to gather for a merge. It bounds the memory, and what a start reads, at about twice that. */
  readonly changesPerMerge: () => number;
  /** A key's prefix, by which `keyStartingAs` finds it, is all but this many bytes. */
  readonly suffixBytes: number;
}

/** What a transaction has done, to be taken over if it commits. */
interface Outcome {
  readonly state: LogState;
  readonly nextRecord: number;
  readonly mergedKeys: readonly string[];
}

/**
 * A table for keys that come in random order, with keys and values of 1 to 255 bytes. Written directly, each change
 * would copy a page or two, somewhere in the file. Here it goes to a log and stays in memory, and later commits
 * merge many into the table in key order, where they share pages. See docs/store.md.
 */
export class LoggedTable {
  private readonly table: Table;
  private readonly log: RowLog;

  // A read looks at these in order, and then at the table. Only a transaction sees the first.
  private readonly uncommitted: RowTexts = new Map();
  private logged: RowTexts = new Map();
  private merging: RowTexts = new Map();

  /** The keys of `merging`, the next one last. Sorted when they are first needed. */
  private mergeOrder: string[] | undefined;
  /** The keys in memory by their prefix, from the first call that needs them. */
  private byPrefix: Map<string, string> | undefined;
  private state: LogState;
  private nextRecord: number;
  private loggedChanges = 0;
  private owedRows = 0;
  private outcome: Outcome | undefined;

  constructor(private readonly options: LoggedTableOptions) {
    const { database, name } = options;
    this.table = database.table(name);
    this.log = new RowLog(database.table(`${name}-log`));
    const { mergedBefore, mergingBefore, lastKey } = (this.state = this.log.state());
    const afterLast = this.log.replay(mergedBefore, (record, key, value) => {
      if (record >= mergingBefore) {
        this.logged.set(key, value);
        this.loggedChanges++;
      } else if (key > lastKey) {
        this.merging.set(key, value);
      }
    });
    this.nextRecord = Math.max(afterLast, mergingBefore);
    database.observe(this);
  }

  /** Valid until the next read of any table. */
  get(key: Buffer): Buffer | undefined {
    const value = this.inMemory(key.toString('latin1'));
    if (value === undefined) return this.table.getBinaryFast(key);
    return value === GONE ? undefined : Buffer.from(value, 'latin1');
  }

  /** Call it inside a transaction. */
  put(key: Buffer, value: Buffer): void {
    this.uncommitted.set(key.toString('latin1'), value.toString('latin1'));
  }

  /** Call it inside a transaction. */
  remove(key: Buffer): void {
    this.uncommitted.set(key.toString('latin1'), GONE);
  }

  /** A committed key with the prefix that this one has. */
  keyStartingAs(key: Buffer): Buffer | undefined {
    const prefix = this.prefixOf(key.toString('latin1'));
    this.byPrefix ??= new Map(this.keysInMemory().map((each) => [this.prefixOf(each), each]));
    const recent = this.byPrefix.get(prefix);
    if (recent && this.inMemory(recent)) return Buffer.from(recent, 'latin1');
    for (const stored of this.table.getKeys({ start: Buffer.from(prefix, 'latin1') })) {
      const text = stored.toString('latin1');
      if (!text.startsWith(prefix)) break;
      if (this.inMemory(text) !== GONE) return Buffer.from(text, 'latin1');
    }
    return undefined;
  }

  /** Each key that has a row throughout, once, and maybe others. The table can change between two steps. */
  *keys(keysPerStep: number): Generator<Buffer[]> {
    const recent = new Set(this.keysInMemory());
    const all = [...recent];
    for (let first = 0; first < all.length; first += keysPerStep)
      yield all.slice(first, first + keysPerStep).map((key) => Buffer.from(key, 'latin1'));
    for (let start: Buffer | undefined; ;) {
      const range = this.table.getKeys({ start, exclusiveStart: !!start, limit: keysPerStep });
      const keys = [...range.map((key) => Buffer.from(key))];
      if (!(start = keys.at(-1))) return;
      yield keys.filter((key) => !recent.has(key.toString('latin1')));
    }
  }

  beforeCommit(): void {
    const changes = this.uncommitted.size;
    if (changes === 0) return;
    const nextRecord = this.log.append(this.nextRecord, this.uncommitted);
    this.log.discard(this.state.mergedBefore, 2 * changes);
    this.outcome = { nextRecord, ...this.mergeSome(changes) };
  }

  afterCommit(isCommitted: boolean): void {
    if (isCommitted && this.outcome) this.takeOver(this.outcome);
    this.outcome = undefined;
    this.uncommitted.clear();
  }

  private mergeSome(changes: number): Omit<Outcome, 'nextRecord'> {
    const { size } = this.merging;
    if (size > 0) this.owedRows += MERGED_PER_CHANGE * changes;
    if (size === 0 || this.owedRows < Math.min(LEAST_MERGE_STEP, size))
      return { state: this.state, mergedKeys: [] };
    this.mergeOrder ??= [...this.merging.keys()].sort().reverse();
    const mergedKeys = this.mergeOrder.slice(-Math.ceil(this.owedRows)).reverse();
    this.owedRows = 0;
    for (const key of mergedKeys) {
      const value = this.merging.get(key);
      if (value) this.table.putSync(Buffer.from(key, 'latin1'), Buffer.from(value, 'latin1'));
      else this.table.removeSync(Buffer.from(key, 'latin1'));
    }
    const state =
      mergedKeys.length === size
        ? { ...this.state, mergedBefore: this.state.mergingBefore, lastKey: '' }
        : { ...this.state, lastKey: mergedKeys.at(-1) ?? '' };
    this.log.saveState(state);
    return { state, mergedKeys };
  }

  private takeOver({ state, nextRecord, mergedKeys }: Outcome): void {
    this.state = state;
    this.nextRecord = nextRecord;
    this.loggedChanges += this.uncommitted.size;
    for (const [key, value] of this.uncommitted) {
      this.logged.set(key, value);
      this.byPrefix?.set(this.prefixOf(key), key);
    }
    for (const key of mergedKeys) {
      this.merging.delete(key);
      this.mergeOrder?.pop();
      if (!this.logged.has(key)) this.byPrefix?.delete(this.prefixOf(key));
    }
    if (this.merging.size > 0 || this.loggedChanges < this.options.changesPerMerge()) return;
    // The first step saves this. A start before that finds all these records unmerged, as they are.
    this.state = { ...state, mergingBefore: nextRecord };
    this.merging = this.logged;
    this.mergeOrder = undefined;
    this.logged = new Map();
    this.loggedChanges = 0;
  }

  private inMemory(key: string): string | undefined {
    const own = this.options.database.isInTransaction ? this.uncommitted.get(key) : undefined;
    return own ?? this.logged.get(key) ?? this.merging.get(key);
  }

  private keysInMemory(): string[] {
    return [...this.merging.keys(), ...this.logged.keys()];
  }

  private prefixOf(key: string): string {
    return key.slice(0, -this.options.suffixBytes);
  }
}
