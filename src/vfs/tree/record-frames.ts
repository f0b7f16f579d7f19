import { writeSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import type { RowWriter } from './row-codec.js';

/** A record in a file is its body's length, its body's CRC-32, and that body. */
export const HEADER_BYTES = 8;

/** Leaves room for the header. The caller adds the body. */
export function startRecord(record: RowWriter): RowWriter {
  return record.reset().uint32(0).uint32(0);
}

/** Fills in the header, writes all of the record, and gives the position after it. */
export function writeRecord(fd: number, position: number, { bytes }: RowWriter): number {
  bytes.writeUInt32BE(bytes.length - HEADER_BYTES, 0);
  bytes.writeUInt32BE(crc32(bytes.subarray(HEADER_BYTES)), 4);
  for (let written = 0; written < bytes.length;)
    written += writeSync(fd, bytes, written, bytes.length - written, position + written);
  return position + bytes.length;
}

/** The body of the record at `start`, if it is whole and its checksum is right. */
export function bodyAt(bytes: Buffer, start: number): Buffer | undefined {
  if (start < 0 || start + HEADER_BYTES >= bytes.length) return undefined;
  const end = start + HEADER_BYTES + bytes.readUInt32BE(start);
  const body = bytes.subarray(start + HEADER_BYTES, end);
  return body.length > 0 && end <= bytes.length && crc32(body) === bytes.readUInt32BE(start + 4)
    ? body
    : undefined;
}
