import { closeSync, openSync, renameSync, writeSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { readIfPresent } from '../../base/user-file.js';
import type { CasNodeRecord, CasNodeRecorder } from '../cas/cas-tree.js';
import { RowReader, RowWriter } from '../tree/row-codec.js';

const HEADER_BYTES = 8;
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
    for (let start = 0; start + HEADER_BYTES < bytes.length;) {
      const end = start + HEADER_BYTES + bytes.readUInt32BE(start);
      const body = bytes.subarray(start + HEADER_BYTES, end);
      if (body.length === 0 || end > bytes.length || crc32(body) !== bytes.readUInt32BE(start + 4)) return;
      for (const row = new RowReader(body); !row.isAtEnd;)
        yield { id: row.id(), parent: row.id(), name: row.byteString(), revision: row.text() || undefined };
      start = end;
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
      this.block.reset().uint32(0).uint32(0);
      for (const { id, parent, name, revision = '' } of records.slice(start, start + RECORDS_PER_BLOCK))
        this.block.id(id).id(parent).byteString(name).text(revision);
      const { bytes } = this.block;
      bytes.writeUInt32BE(bytes.length - HEADER_BYTES, 0);
      bytes.writeUInt32BE(crc32(bytes.subarray(HEADER_BYTES)), 4);
      for (let written = 0; written < bytes.length;)
        written += writeSync(fd, bytes, written, bytes.length - written, position + written);
      position += bytes.length;
    }
    return position;
  }
}
