import type { BlobContent, Inode } from '../vfs/tree/inode.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import type { WalkedFile } from './walk-files.js';

/** A file whose bytes are a blob, as a walk found it. */
export interface LazyFile extends WalkedFile {
  readonly inode: Inode & { readonly content: BlobContent };
}

export function isLazy(file: WalkedFile): file is LazyFile {
  return file.inode.content.kind === 'blob';
}

/** The file's inode as it is now, unless the file has been moved, replaced or written since the walk. */
export function stillThere(tree: WritableTree, { parent, name, inode }: LazyFile): Inode | undefined {
  const now = tree.lookup(parent, name);
  if (now?.id !== inode.id || now.content.kind !== 'blob') return undefined;
  return now.content.digest.equals(inode.content.digest) ? now : undefined;
}
