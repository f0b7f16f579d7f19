import { isUtf8 } from 'node:buffer';
import { Code, StatusError } from '../../base/status-error.js';
import type { Attributes, Timestamp } from '../../vfs/attributes.js';
import { type ByteString, MAX_NAME_BYTES, bytesToText, textToBytes } from '../../vfs/byte-string.js';
import type { DiskSpace } from '../../vfs/tree/disk-reserve.js';
import { fsError } from '../../vfs/fs-error.js';

const WORD = 2 ** 32;
const BLOCK_BYTES = 512;
const PREFERRED_IO_BYTES = 128 * 1024;
/** Where the addon's `fuse_thread_locals_t` has `atime` on a 64-bit machine. `mtime` follows. */
const ATIME_OFFSET = 104;

export const joinWords = (low: number, high: number): number => low + high * WORD;
const splitWords = (value: number): number[] => [value % WORD, Math.floor(value / WORD)];

const notUtf8 = (): StatusError =>
  new StatusError(Code.INVALID_ARGUMENT, 'a name is not UTF-8', { errno: 'EILSEQ' });

/** The addon has replaced bytes that are not UTF-8, so that different names would become one. */
export function decodeName(text: string): ByteString {
  if (text.includes('\ufffd')) throw notUtf8();
  return textToBytes(text);
}

export function encodeTarget(target: ByteString): string {
  if (!isUtf8(Buffer.from(target, 'latin1'))) throw notUtf8();
  return bytesToText(target);
}

/** The addon passes atime twice, but the call's memory has both. `atimeMs` proves that we read the right place. */
export function decodeTimes(call: Buffer, atimeMs: number): { atime: Timestamp; mtime: Timestamp } {
  if (Number(call.readBigUInt64LE(ATIME_OFFSET)) !== atimeMs) throw fsError('ENOTSUP');
  const timeAt = (offset: number): Timestamp => {
    const ms = Number(call.readBigUInt64LE(offset));
    // A time before 1970 has wrapped around, and `stat` could not report it.
    if (!Number.isSafeInteger(ms)) throw fsError('EINVAL');
    return { seconds: Math.floor(ms / 1000), nanos: (ms % 1000) * 1e6 };
  };
  return { atime: timeAt(ATIME_OFFSET), mtime: timeAt(ATIME_OFFSET + 8) };
}

function encodeTime({ seconds, nanos }: Timestamp): number[] {
  return splitWords(Math.max(seconds * 1000 + Math.floor(nanos / 1e6), 0));
}

export const NO_ATTRIBUTES = new Uint32Array(18);
export const NO_DISK_SPACE = new Uint32Array(11);

/** In the order of the addon's `populate_stat`. */
export function encodeAttributes(node: Attributes): Uint32Array {
  const blocks = Math.ceil((node.allocatedBytes ?? node.sizeBytes) / BLOCK_BYTES);
  const containingDevice = 0;
  return Uint32Array.of(
    node.mode,
    node.uid,
    node.gid,
    ...splitWords(node.sizeBytes),
    containingDevice,
    node.links,
    node.id,
    node.device,
    PREFERRED_IO_BYTES,
    ...splitWords(blocks),
    ...encodeTime(node.atime),
    ...encodeTime(node.mtime),
    ...encodeTime(node.ctime),
  );
}

/** In the order of `populate_statvfs`. Its counts have 32 bits, so a large disk gets larger blocks. */
export function encodeDiskSpace(space: DiskSpace): Uint32Array {
  let scale = 1;
  while (space.blocks / scale >= WORD) scale *= 2;
  const blockBytes = space.blockBytes * scale;
  const blocks = [space.blocks, space.freeBlocks, space.availableBlocks].map((count) => count / scale);
  const files = [space.files, space.freeFiles, space.freeFiles].map((count) => Math.min(count, WORD - 1));
  return Uint32Array.of(blockBytes, blockBytes, ...blocks, ...files, 0, 0, MAX_NAME_BYTES);
}
