import { closeSync, openSync, renameSync } from 'node:fs';
import { readIfPresent } from '../../base/user-file.js';
import type { CasNodeRecord, CasNodeRecorder } from '../cas/cas-tree.js';
import { HEADER_BYTES, bodyAt, startRecord, writeRecord } from '../tree/record-frames.js';
import { RowReader, RowWriter } from '../tree/row-codec.js';

const RECORDS_PER_BLOCK = 1024;
/** The log is rewritten once it has this many records beyond twice those that matter. */
const SPARE_RECORDS = 50_000;

/**
 * The names of the nodes in `cas/` that the kernel was given, in blocks with a length and a CRC-32. It need not
 * outlive the kernel, so it is never synced. A record that a full disk loses costs its node an ESTALE later.
 */
export class CasNodeLog implements CasNodeRecorder {
  private readonly block = new RowWriter();
  private unwritten: CasNodeRecord[] = [];
  private fd: number | undefined;
  private sizeBytes = 0;
  private records = 0;

  constructor(private readonly path: string) {}

  /** Up to the first block that is damaged. Parents come before their children. */
  *read(): Generator<CasNodeRecord> {
    const bytes = readIfPresent(this.path) ?? Buffer.alloc(0);
    for (let start = 0, body; (body = bodyAt(bytes, start)); start += HEADER_BYTES + body.length) {
      for (const row = new RowReader(body); !row.isAtEnd;)
        yield { id: row.id(), parent: row.id(), name: row.byteString(), revision: row.text() || undefined };
    }
  }

  add(record: CasNodeRecord): void {
    this.unwritten.push(record);
  }

  flush(heldCount: number, held: () => Iterable<CasNodeRecord>): void {
    const records = this.unwritten;
    if (records.length === 0) return;
    this.unwritten = [];
    this.records += records.length;
    try {
      if (this.fd === undefined || this.records > 2 * heldCount + SPARE_RECORDS) this.rewrite([...held()]);
      else this.sizeBytes = this.write(this.fd, this.sizeBytes, records);
    } catch {
      // The next block overwrites one that was cut short.
    }
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd);
    this.fd = undefined;
  }

  private rewrite(records: readonly CasNodeRecord[]): void {
    this.records = records.length;
    const fd = openSync(`${this.path}.new`, 'w', 0o600);
    try {
      const sizeBytes = this.write(fd, 0, records);
      renameSync(`${this.path}.new`, this.path);
      this.close();
      [this.fd, this.sizeBytes] = [fd, sizeBytes];
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  /** Gives the position after them. */
  private write(fd: number, position: number, records: readonly CasNodeRecord[]): number {
    for (let start = 0; start < records.length; start += RECORDS_PER_BLOCK) {
      startRecord(this.block);
      for (const { id, parent, name, revision = '' } of records.slice(start, start + RECORDS_PER_BLOCK))
        this.block.id(id).id(parent).byteString(name).text(revision);
      position = writeRecord(fd, position, this.block);
    }
    return position;
  }
}
