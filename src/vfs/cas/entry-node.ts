import { invalidArgument, quote } from '../../base/status-error.js';
import type { Directory, DirectoryEntry } from '../../reapi/directory.js';
import type { re } from '../../reapi/messages.js';
import type { Timestamp } from '../attributes.js';
import { type ByteString, MAX_NAME_BYTES, textToBytes } from '../byte-string.js';
import type { CasFile, CasSymlink } from './cas-node.js';

const MAX_TARGET_BYTES = 4095;

/** One segment of a path, if the kernel can take it as a name. */
export function isLegalName(name: ByteString): boolean {
  return name !== '' && name !== '.' && name !== '..' && name.length <= MAX_NAME_BYTES && !/[/\0]/.test(name);
}

export function checkTarget(name: string, target: string): void {
  if (target !== '' && !target.includes('\0') && Buffer.byteLength(target) <= MAX_TARGET_BYTES) return;
  throw invalidArgument(`the symlink ${quote(name)} has the illegal target ${quote(target)}`);
}

/** Refuses a Directory that has an entry which the kernel cannot take. */
export function entriesByName(directory: Directory): Map<ByteString, DirectoryEntry> {
  const entries = new Map<ByteString, DirectoryEntry>();
  for (const entry of directory.entries) {
    const name = textToBytes(entry.name);
    if (name.length > MAX_NAME_BYTES) throw invalidArgument(`the name ${quote(entry.name)} is too long`);
    if (entry.kind === 'symlink') checkTarget(entry.name, entry.target);
    entries.set(name, entry);
  }
  return entries;
}

/** A file or symlink of a Directory or a result. */
export function entryNode(
  route: string,
  entry: Exclude<DirectoryEntry, { kind: 'directory' }>,
): CasFile | CasSymlink {
  const mtime = timeOf(entry.properties);
  if (entry.kind === 'symlink') return { kind: 'symlink', target: textToBytes(entry.target), mtime };
  const unixMode = entry.properties?.unixMode;
  const permissions = unixMode ? (unixMode.value ?? 0) & 0o777 : entry.isExecutable ? 0o555 : 0o444;
  return { kind: 'file', route, digest: entry.digest, permissions, mtime };
}

export function timeOf(properties: re.INodeProperties | undefined): Timestamp | undefined {
  const time = properties?.mtime;
  if (!time) return undefined;
  return { seconds: time.seconds ?? 0, nanos: Math.min(Math.max(time.nanos ?? 0, 0), 999_999_999) };
}
