import {
  closeSync,
  mkdirSync,
  openSync,
  readFileSync,
  readdirSync,
  renameSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import type { Log } from '../../base/log.js';
import { RowChanges } from './row-changes.js';
import { RowReader, RowWriter } from './row-codec.js';

/** Where the tree stands: the last change, and the bound on the ids handed out by then. */
export interface Position {
  readonly sequence: number;
  readonly idLimit: number;
}

export interface JournalRecord extends Position {
  readonly changes: RowChanges;
}

const HEADER_BYTES = 8;
const SEGMENT_NAME = /^\d+$/;

/**
 * Changes that LMDB may not have yet. Each record is a length, a CRC-32 and a body. A file is named for the
 * sequence number of its first record, and is removed once LMDB has all of it safely on disk.
 */
export class Journal {
  private readonly record = new RowWriter();
  private segments: number[];
  private current: { readonly fd: number; sizeBytes: number } | undefined;

  constructor(
    private readonly directory: string,
    private readonly log: Log,
  ) {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    const names = readdirSync(directory).filter((name) => SEGMENT_NAME.test(name));
    this.segments = names.map(Number).sort((a, b) => a - b);
  }

  /** The records after `sequence`, up to the first that is missing or damaged: a state that the tree once had. */
  *replay(sequence: number): Generator<JournalRecord> {
    for (const segment of [...this.segments]) {
      let isGap = false;
      for (const record of parseRecords(readFileSync(this.pathOf(segment)))) {
        if (record.sequence <= sequence) continue;
        isGap = record.sequence !== sequence + 1;
        if (isGap) break;
        sequence = record.sequence;
        yield record;
      }
      if (isGap) this.setAside(segment);
    }
  }

  /** When this returns, the record survives `kill -9`. When it throws, the record does not count. */
  append({ sequence, idLimit, changes }: JournalRecord): void {
    changes.writeTo(this.record.reset().uint32(0).uint32(0).id(sequence).id(idLimit));
    const bytes = this.record.bytes;
    bytes.writeUInt32BE(bytes.length - HEADER_BYTES, 0);
    bytes.writeUInt32BE(crc32(bytes.subarray(HEADER_BYTES)), 4);

    const file = (this.current ??= this.startSegment(sequence));
    // Written by position, so that the next record overwrites one that a full disk cut short.
    for (let written = 0; written < bytes.length;) {
      written += writeSync(file.fd, bytes, written, bytes.length - written, file.sizeBytes + written);
    }
    file.sizeBytes += bytes.length;
  }

  get isEmpty(): boolean {
    return this.segments.length === 0;
  }

  get currentSizeBytes(): number {
    return this.current?.sizeBytes ?? 0;
  }

  /** The next record starts a new file. */
  endSegment(): void {
    if (this.current) closeSync(this.current.fd);
    this.current = undefined;
  }

  /** `sequence` must be one at which a segment was ended. */
  discardThrough(sequence: number): void {
    for (const segment of this.segments) {
      if (segment <= sequence) rmSync(this.pathOf(segment), { force: true });
    }
    this.segments = this.segments.filter((segment) => segment > sequence);
  }

  private startSegment(sequence: number): { fd: number; sizeBytes: number } {
    const fd = openSync(this.pathOf(sequence), 'w', 0o600);
    if (!this.segments.includes(sequence)) this.segments.push(sequence);
    return { fd, sizeBytes: 0 };
  }

  private setAside(segment: number): void {
    const path = `${this.pathOf(segment)}.unreplayed-${Date.now()}`;
    renameSync(this.pathOf(segment), path);
    this.segments = this.segments.filter((other) => other !== segment);
    this.log.warn(
      { path },
      'the journal has a gap, as after a power cut; the changes behind it were set aside',
    );
  }

  private pathOf(segment: number): string {
    return join(this.directory, String(segment));
  }
}

function* parseRecords(bytes: Buffer): Generator<JournalRecord> {
  for (let start = 0; start + HEADER_BYTES < bytes.length;) {
    const end = start + HEADER_BYTES + bytes.readUInt32BE(start);
    const body = bytes.subarray(start + HEADER_BYTES, end);
    if (body.length === 0 || end > bytes.length || crc32(body) !== bytes.readUInt32BE(start + 4)) return;
    const reader = new RowReader(body);
    yield { sequence: reader.id(), idLimit: reader.id(), changes: RowChanges.readFrom(reader) };
    start = end;
  }
}
