import { crc32 } from 'node:zlib';
import { dataLoss } from '../base/status-error.js';
import { keyNumber, numberKey } from './blob-row.js';
import type { Table } from './database.js';

/** It sorts after every record, so that it shares their last page. */
const STATE_KEY = Buffer.from([0xff]);
const NUMBER_BYTES = 6;
const CRC_BYTES = 4;
/** A larger value would need pages of its own, in one run. */
const MAX_RECORD_BYTES = 1800;

/** Keys and values as Latin-1 strings, where the empty value is a row that is gone. */
export type RowTexts = Map<string, string>;

/** How far the log has been merged into its table. */
export interface LogState {
  /** The table has all that is in the records before this one. */
  readonly mergedBefore: number;
  /** Of the records from there up to this one, it has the keys up to `lastKey`. */
  readonly mergingBefore: number;
  readonly lastKey: string;
}

/** Changed rows in the order of their commits, so that adding one writes only the table's last page. Damage is DATA_LOSS. */
export class RowLog {
  constructor(private readonly table: Table) {}

  state(): LogState {
    const stored = this.table.getBinary(STATE_KEY);
    if (!stored) return { mergedBefore: 0, mergingBefore: 0, lastKey: '' };
    const bytes = checked(STATE_KEY, stored);
    return {
      mergedBefore: keyNumber(bytes),
      mergingBefore: keyNumber(bytes.subarray(NUMBER_BYTES)),
      lastKey: bytes.toString('latin1', 2 * NUMBER_BYTES),
    };
  }

  saveState({ mergedBefore, mergingBefore, lastKey }: LogState): void {
    const parts = [numberKey(mergedBefore), numberKey(mergingBefore), Buffer.from(lastKey, 'latin1')];
    this.put(STATE_KEY, Buffer.concat(parts));
  }

  /** Tells of each change from record `first` on, and gives the number after the last record. */
  replay(first: number, onChange: (record: number, key: string, value: string) => void): number {
    let next = first;
    for (const { key, value } of this.table.getRange({ start: numberKey(first), end: STATE_KEY })) {
      const record = keyNumber(key);
      if (record !== next++) throw dataLoss("a record of the index's log is missing");
      const text = checked(key, value).toString('latin1');
      for (let at = 0; at < text.length;) {
        const valueAt = at + 2 + text.charCodeAt(at);
        const end = valueAt + text.charCodeAt(at + 1);
        onChange(record, text.slice(at + 2, valueAt), text.slice(valueAt, end));
        at = end;
      }
    }
    return next;
  }

  /** Writes records from number `next` on, and gives the number after them. */
  append(next: number, changes: RowTexts): number {
    let text = '';
    const write = (): void => {
      this.put(numberKey(next++), Buffer.from(text, 'latin1'));
      text = '';
    };
    for (const [key, value] of changes) {
      if (text.length > MAX_RECORD_BYTES) write();
      text += String.fromCharCode(key.length, value.length) + key + value;
    }
    if (text) write();
    return next;
  }

  /** Removes the oldest records that are before `end`. */
  discard(end: number, limit: number): void {
    const keys = [...this.table.getKeys({ end: numberKey(end), limit }).map((key) => Buffer.from(key))];
    for (const key of keys) this.table.removeSync(key);
  }

  private put(key: Buffer, bytes: Buffer): void {
    const crc = Buffer.allocUnsafe(CRC_BYTES);
    crc.writeUInt32BE(crc32(bytes, crc32(key)));
    this.table.putSync(key, Buffer.concat([bytes, crc]));
  }
}

function checked(key: Buffer, stored: Buffer): Buffer {
  const bytes = stored.subarray(0, -CRC_BYTES);
  if (bytes.length > 0 && crc32(bytes, crc32(key)) === stored.readUInt32BE(bytes.length)) return bytes;
  throw dataLoss("a record of the index's log is damaged");
}
