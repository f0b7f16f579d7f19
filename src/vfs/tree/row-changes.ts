import { dataLoss } from '../../base/status-error.js';
import type { ByteString } from '../byte-string.js';
import { type Inode, readInode, writeInode } from './inode.js';
import type { RowReader, RowWriter } from './row-codec.js';

export interface Entry {
  readonly name: ByteString;
  readonly child: number;
  /** Orders a folder's entries. Cookies only grow, so a listing can resume whatever has changed. */
  readonly cookie: number;
}

const Tag = { INODE: 1, NO_INODE: 2, ENTRY: 3, NO_ENTRY: 4, REQUEST: 5 } as const;

/** New values for some rows, where `null` is a row that is gone. Applying them twice is applying them once. */
export class RowChanges {
  readonly inodes = new Map<number, Inode | null>();
  readonly entries = new Map<number, Map<ByteString, Entry | null>>();
  /** The number of the last request of the kernel's that is among these changes. */
  request: number | undefined;
  private entryCount = 0;

  get size(): number {
    return this.inodes.size + this.entryCount;
  }

  setEntry(parent: number, name: ByteString, entry: Entry | null): void {
    let names = this.entries.get(parent);
    if (!names) this.entries.set(parent, (names = new Map<ByteString, Entry | null>()));
    if (!names.has(name)) this.entryCount++;
    names.set(name, entry);
  }

  absorb(newer: RowChanges): void {
    this.request = newer.request ?? this.request;
    for (const [id, inode] of newer.inodes) this.inodes.set(id, inode);
    for (const [parent, names] of newer.entries) {
      for (const [name, entry] of names) this.setEntry(parent, name, entry);
    }
  }

  writeTo(record: RowWriter): void {
    if (this.request !== undefined) record.byte(Tag.REQUEST).id(this.request);
    for (const [id, inode] of this.inodes) {
      record.byte(inode ? Tag.INODE : Tag.NO_INODE).id(id);
      if (inode) writeInode(record, inode);
    }
    for (const [parent, names] of this.entries) {
      for (const [name, entry] of names) {
        record.byte(entry ? Tag.ENTRY : Tag.NO_ENTRY);
        record.id(parent).byteString(name);
        if (entry) record.id(entry.child).id(entry.cookie);
      }
    }
  }

  static readFrom(record: RowReader): RowChanges {
    const changes = new RowChanges();
    while (!record.isAtEnd) {
      const tag = record.byte();
      const id = record.id();
      if (tag === Tag.INODE || tag === Tag.NO_INODE) {
        changes.inodes.set(id, tag === Tag.INODE ? readInode(record, id) : null);
      } else if (tag === Tag.ENTRY || tag === Tag.NO_ENTRY) {
        const name = record.byteString();
        changes.setEntry(
          id,
          name,
          tag === Tag.ENTRY ? { name, child: record.id(), cookie: record.id() } : null,
        );
      } else if (tag === Tag.REQUEST) {
        changes.request = id;
      } else {
        throw dataLoss(`the journal has a change of the unknown type ${tag}`);
      }
    }
    return changes;
  }
}
