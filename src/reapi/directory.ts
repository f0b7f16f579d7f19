import protobufjs from 'protobufjs/minimal.js';
import { invalidArgument, quote, resourceExhausted } from '../base/status-error.js';
import type { DigestFunction } from './digest-function.js';
import { Digest } from './digest.js';
import { type Nesting, hasMoreFields } from './field-count.js';
import { decode, re } from './messages.js';

/** The largest Directory, Tree, Command or Action that we load into memory. */
export const MAX_STRUCTURE_BYTES = 256 * 1024 * 1024;

const MAX_DIRECTORY_ENTRIES = 1024 * 1024;
/** A file with a time and a mode has twelve. */
const MAX_DIRECTORY_FIELDS = 12 * MAX_DIRECTORY_ENTRIES;

const DIRECTORIES_FIELD = 2;
const PROPERTIES: Nesting = { 1: {}, 2: {}, 3: {} };
/** Files, folders and symlinks with their digests and properties, and the folder's own properties. */
const NESTING: Nesting = { 1: { 2: {}, 6: PROPERTIES }, 2: { 2: {} }, 3: { 4: PROPERTIES }, 5: PROPERTIES };

interface Named {
  readonly name: string;
  readonly properties: re.INodeProperties | undefined;
}

export type DirectoryEntry =
  | (Named & { readonly kind: 'file'; readonly digest: Digest; readonly isExecutable: boolean })
  | (Named & { readonly kind: 'directory'; readonly digest: Digest })
  | (Named & { readonly kind: 'symlink'; readonly target: string });

/** A Directory message that has been checked: no name can leave the folder, and none comes twice. */
export interface Directory {
  /** Files, then folders, then symlinks, each in the message's order. */
  readonly entries: readonly DirectoryEntry[];
  readonly properties: re.INodeProperties | undefined;
}

export function checkStructureSize(digest: Digest, what: string): void {
  if (digest.sizeBytes <= MAX_STRUCTURE_BYTES) return;
  throw resourceExhausted(`${what} ${digest.toString()} is over the limit of ${MAX_STRUCTURE_BYTES} bytes`);
}

/** Whether an encoded Directory has subfolders, at a small part of the cost of parsing it. */
export function hasSubfolders(bytes: Uint8Array): boolean {
  const reader = protobufjs.Reader.create(bytes);
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if (tag >>> 3 === DIRECTORIES_FIELD) return true;
    reader.skipType(tag & 7);
  }
  return false;
}

/** The message as it is, unless it would take too much memory. */
export function decodeDirectory(bytes: Uint8Array): re.Directory {
  if (hasMoreFields(bytes, MAX_DIRECTORY_ENTRIES) || hasMoreFields(bytes, MAX_DIRECTORY_FIELDS, NESTING)) {
    throw resourceExhausted(
      `a Directory is over the limit of ${MAX_DIRECTORY_ENTRIES} entries or ${MAX_DIRECTORY_FIELDS} fields`,
    );
  }
  return decode(re.Directory, bytes);
}

/** The order of entries is not checked: it matters only to whoever computes the digest. */
export function parseDirectory(fn: DigestFunction, bytes: Uint8Array): Directory {
  const message = decodeDirectory(bytes);
  const names = new Set<string>();
  const named = (node: re.IFileNode | re.ISymlinkNode): Named => {
    const name = node.name ?? '';
    if (name === '' || name === '.' || name === '..' || /[/\0]/.test(name)) {
      throw invalidArgument(`a Directory has an entry with the illegal name ${quote(name)}`);
    }
    if (names.has(name)) throw invalidArgument(`a Directory has two entries named ${quote(name)}`);
    names.add(name);
    return { name, properties: node.nodeProperties ?? undefined };
  };

  const entries: DirectoryEntry[] = [];
  for (const file of message.files) {
    const digest = Digest.fromMessage(fn, file.digest);
    entries.push({ kind: 'file', digest, isExecutable: file.isExecutable ?? false, ...named(file) });
  }
  for (const child of message.directories) {
    entries.push({ kind: 'directory', digest: Digest.fromMessage(fn, child.digest), ...named(child) });
  }
  for (const link of message.symlinks) {
    const target = link.target ?? '';
    if (target === '' || target.includes('\0')) {
      throw invalidArgument(`the symlink ${quote(link.name ?? '')} has the illegal target ${quote(target)}`);
    }
    entries.push({ kind: 'symlink', target, ...named(link) });
  }
  return { entries, properties: message.nodeProperties ?? undefined };
}
