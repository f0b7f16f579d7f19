import {
  closeSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readFileSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import type { Log } from '../../base/log.js';
import { HEADER_BYTES, bodyAt, startRecord, writeRecord } from './record-frames.js';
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

const BLOCK_BYTES = 4096;
const SEGMENT_NAME = /^\d+$/;

/**
 * Changes that LMDB may not have yet. Each record is a length, a CRC-32 and a body. A file is named for the
 * sequence number of its first record, and is removed once LMDB has all of it safely on disk.
 */
export class Journal {
  /** Whether `replay` met a gap, or damage other than a torn last record, which was never acknowledged. */
  hasLostChanges = false;
  private readonly record = new RowWriter();
  private segments: number[];
  /** Of the segments that have ended. Measured when it is first needed. */
  private endedBytes: number | undefined;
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
    const folded = sequence;
    const segments = [...this.segments];
    for (const [index, segment] of segments.entries()) {
      if (segment > sequence + 1) {
        this.setAside(segment);
        continue;
      }
      const bytes = readFileSync(this.pathOf(segment));
      let offset = 0;
      for (let body; (body = bodyAt(bytes, offset)); offset += HEADER_BYTES + body.length) {
        const record = parseRecord(body);
        if (!record) break;
        if (record.sequence <= sequence) continue;
        if (record.sequence !== sequence + 1) break;
        sequence = record.sequence;
        yield record;
      }
      // A bad end costs nothing if LMDB has the whole file, or if the next file goes on from here.
      if (offset === bytes.length || segment <= folded || segments[index + 1] === sequence + 1) continue;
      const isTorn = index === segments.length - 1 && isTornRecord(bytes.subarray(offset), sequence + 1);
      this.hasLostChanges ||= !isTorn;
      this.keepDamaged(segment, bytes, offset, isTorn ? 'torn' : 'damaged');
    }
  }

  /** When this returns, the record survives `kill -9`. When it throws, the record does not count. */
  append({ sequence, idLimit, changes }: JournalRecord): void {
    changes.writeTo(startRecord(this.record).id(sequence).id(idLimit));
    const file = (this.current ??= this.startSegment(sequence));
    try {
      file.sizeBytes = writeRecord(file.fd, file.sizeBytes, this.record);
    } catch (error) {
      // What a full disk left of this record would look like damage behind a shorter one.
      ftruncateSync(file.fd, file.sizeBytes);
      throw error;
    }
  }

  get isEmpty(): boolean {
    return this.segments.length === 0;
  }

  get currentSizeBytes(): number {
    return this.current?.sizeBytes ?? 0;
  }

  /** What all its files take. */
  get diskBytes(): number {
    this.endedBytes ??= this.segments
      .slice(0, this.current ? -1 : undefined)
      .map((segment) => statSync(this.pathOf(segment), { throwIfNoEntry: false })?.size ?? 0)
      .reduce((sum, sizeBytes) => sum + sizeBytes + BLOCK_BYTES, 0);
    return this.endedBytes + this.currentSizeBytes;
  }

  /** The next record starts a new file. */
  endSegment(): void {
    if (!this.current) return;
    closeSync(this.current.fd);
    if (this.endedBytes !== undefined) this.endedBytes += this.current.sizeBytes + BLOCK_BYTES;
    this.current = undefined;
  }

  /** `sequence` must be one at which a segment was ended. */
  discardThrough(sequence: number): void {
    for (const segment of this.segments) {
      if (segment <= sequence) rmSync(this.pathOf(segment), { force: true });
    }
    this.segments = this.segments.filter((segment) => segment > sequence);
    this.endedBytes = undefined;
  }

  private startSegment(sequence: number): { fd: number; sizeBytes: number } {
    const fd = openSync(this.pathOf(sequence), 'w', 0o600);
    if (!this.segments.includes(sequence)) this.segments.push(sequence);
    return { fd, sizeBytes: 0 };
  }

  /** Copies a file that ends badly, and cuts it back to its whole records, so that it is reported once. */
  private keepDamaged(segment: number, bytes: Buffer, wholeBytes: number, kind: 'torn' | 'damaged'): void {
    const path = `${this.pathOf(segment)}.${kind}-${Date.now()}`;
    try {
      writeFileSync(path, bytes, { mode: 0o600 });
      truncateSync(this.pathOf(segment), wholeBytes);
      this.log.warn({ path }, `the journal has a ${kind} record; the changes before it were replayed`);
    } catch (err) {
      this.log.error({ err, path }, `the journal has a ${kind} record, and no copy of it could be kept`);
    }
  }

  private setAside(segment: number): void {
    this.hasLostChanges = true;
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

/** Nothing if it is malformed, which is damage whatever its checksum says. */
function parseRecord(body: Buffer): JournalRecord | undefined {
  const reader = new RowReader(body);
  try {
    return { sequence: reader.id(), idLimit: reader.id(), changes: RowChanges.readFrom(reader) };
  } catch {
    return undefined;
  }
}

/** Whether `tail` is the start of record `sequence` and no more. A damaged length also points past the end. */
function isTornRecord(tail: Buffer, sequence: number): boolean {
  if (tail.length <= HEADER_BYTES) return true;
  const body = tail.subarray(HEADER_BYTES);
  if (tail.readUInt32BE(0) <= body.length || crc32(body) === tail.readUInt32BE(4)) return false;
  const own = new RowWriter().id(sequence).bytes.subarray(0, body.length);
  if (!body.subarray(0, own.length).equals(own)) return false;
  const next = new RowWriter().id(sequence + 1).bytes;
  for (let at = tail.indexOf(next); at >= 0; at = tail.indexOf(next, at + 1)) {
    if (bodyAt(tail, at - HEADER_BYTES)) return false;
  }
  return true;
}
