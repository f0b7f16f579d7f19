import type { DirectoryEntry } from '../../reapi/directory.js';
import type { re } from '../../reapi/messages.js';

/** What is at each path, spelt alike whether a log, a Directory or the history said so. */
export type Contents = Map<string, string>;

const EMPTY_FILE = 'empty file';
const FOLDER = 'folder';

export function fileContent(digest: re.IDigest | null | undefined): string {
  return digest?.sizeBytes ? `${digest.hash}/${digest.sizeBytes}` : EMPTY_FILE;
}

export function linkContent(target: string): string {
  return `link to ${target}`;
}

export function entryContent(entry: DirectoryEntry): string {
  if (entry.kind === 'directory') return FOLDER;
  return entry.kind === 'file' ? fileContent(entry.digest) : linkContent(entry.target);
}
