import type { Pins } from '../../store/blob-store.js';
import type { Database, Table } from '../../store/database.js';
import { NodeId } from '../attributes.js';
import type { ByteString } from '../byte-string.js';
import { type Inode, pinnedDigest, readInode, writeInode } from './inode.js';
import type { Position } from './journal.js';
import type { Entry, RowChanges } from './row-changes.js';
import { RowReader, RowWriter } from './row-codec.js';

const POSITION_KEY = Buffer.from('position');
const REQUEST_KEY = Buffer.from('request');
const NOTHING = Buffer.alloc(0);
const INODE_PIN = 0x69;

/** The tree's rows in LMDB. docs/store.md describes them. */
export class TreeTables {
  private readonly inodes: Table;
  private readonly entries: Table;
  private readonly listings: Table;
  private readonly orphans: Table;
  private readonly state: Table;
  private readonly key = new RowWriter();
  private readonly value = new RowWriter();
  /** No row has this id or a later one, nor does any entry's folder. That saves most look-ups for new nodes. */
  private firstUnwrittenId: number;

  constructor(
    database: Database,
    private readonly pins: Pins,
  ) {
    this.inodes = database.table('tree.inodes');
    this.entries = database.table('tree.entries');
    this.listings = database.table('tree.listings');
    this.orphans = database.table('tree.orphans');
    this.state = database.table('tree.state');
    this.firstUnwrittenId = this.position().idLimit;
  }

  position(): Position {
    const bytes = this.state.getBinaryFast(POSITION_KEY);
    if (!bytes) return { sequence: 0, idLimit: NodeId.FIRST_COUNTED };
    const row = new RowReader(bytes);
    return { sequence: row.id(), idLimit: row.id() };
  }

  lastRequest(): number {
    const bytes = this.state.getBinaryFast(REQUEST_KEY);
    return bytes ? new RowReader(bytes).id() : 0;
  }

  inode(id: number): Inode | undefined {
    if (id >= this.firstUnwrittenId) return undefined;
    const bytes = this.inodes.getBinaryFast(this.key.reset().id(id).bytes);
    return bytes && readInode(new RowReader(bytes), id);
  }

  entry(parent: number, name: ByteString): Entry | undefined {
    if (parent >= this.firstUnwrittenId) return undefined;
    const bytes = this.entries.getBinaryFast(this.key.reset().id(parent).tail(name).bytes);
    if (!bytes) return undefined;
    const row = new RowReader(bytes);
    return { name, child: row.id(), cookie: row.id() };
  }

  list(parent: number, afterCookie: number, limit: number): Entry[] {
    const start = Buffer.from(this.listingKey(parent, afterCookie + 1));
    const end = Buffer.from(this.listingKey(parent + 1, 0));
    const entries: Entry[] = [];
    for (const { key, value } of this.listings.getRange({ start, end, limit })) {
      const keyRow = new RowReader(key);
      keyRow.id();
      const row = new RowReader(value);
      entries.push({ cookie: keyRow.id(), child: row.id(), name: row.tail() });
    }
    return entries;
  }

  /** Inodes that no entry names, and that have yet to be reclaimed. */
  orphanIds(): number[] {
    return [...this.orphans.getKeys().map((key) => new RowReader(key).id())];
  }

  /** Call it inside a transaction. */
  apply(changes: RowChanges, position: Position): void {
    let lastId = this.firstUnwrittenId - 1;
    for (const [id, inode] of changes.inodes) {
      lastId = Math.max(lastId, id);
      this.applyInode(id, inode ?? undefined);
    }
    for (const [parent, names] of changes.entries) {
      lastId = Math.max(lastId, parent);
      for (const [name, entry] of names) this.applyEntry(parent, name, entry);
    }
    this.firstUnwrittenId = lastId + 1;
    if (changes.request !== undefined)
      this.state.putSync(REQUEST_KEY, this.value.reset().id(changes.request).bytes);
    this.state.putSync(POSITION_KEY, this.value.reset().id(position.sequence).id(position.idLimit).bytes);
  }

  private applyInode(id: number, inode: Inode | undefined): void {
    const old = this.inode(id);
    const key = this.key.reset().id(id).bytes;
    if (inode) {
      writeInode(this.value.reset(), inode);
      this.inodes.putSync(key, this.value.bytes);
    } else if (old) {
      this.inodes.removeSync(key);
    }

    if (inode?.links === 0) this.orphans.putSync(key, NOTHING);
    else if (old?.links === 0) this.orphans.removeSync(key);

    const oldPin = pinnedDigest(old);
    const newPin = pinnedDigest(inode);
    if (oldPin ? oldPin.equals(newPin) : !newPin) return;
    const owner = this.key.reset().byte(INODE_PIN).id(id).bytes;
    if (oldPin) this.pins.remove(oldPin, owner);
    if (newPin) this.pins.add(newPin, owner);
  }

  private applyEntry(parent: number, name: ByteString, entry: Entry | null): void {
    const old = this.entry(parent, name);
    if (old) this.listings.removeSync(this.listingKey(parent, old.cookie));
    const key = this.key.reset().id(parent).tail(name).bytes;
    if (!entry) {
      if (old) this.entries.removeSync(key);
      return;
    }
    this.entries.putSync(key, this.value.reset().id(entry.child).id(entry.cookie).bytes);
    this.listings.putSync(
      this.listingKey(parent, entry.cookie),
      this.value.reset().id(entry.child).tail(name).bytes,
    );
  }

  private listingKey(parent: number, cookie: number): Buffer {
    return this.key.reset().id(parent).id(cookie).bytes;
  }
}
