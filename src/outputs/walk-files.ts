import { isFolder } from '../vfs/attributes.js';
import type { ByteString } from '../vfs/byte-string.js';
import type { Inode } from '../vfs/tree/inode.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';

export interface WalkedFile {
  readonly parent: number;
  readonly name: ByteString;
  readonly inode: Inode;
}

/** Lets a walk pass over the files of some folders. */
export interface WalkGuide {
  /** The subfolders, if only they are to be walked. Nothing has the folder listed. */
  enter(id: number): readonly number[] | undefined;
  foundSubfolder(parent: number, id: number): void;
}

/** Few enough that a batch is mostly dead by the next collection of young objects. */
const ENTRIES_PER_TURN = 512;

/** Everything below a folder but the folders that can be entered, in batches. The tree can change between two. */
export async function* walkFiles(
  tree: WritableTree,
  rootId: number,
  guide?: WalkGuide,
): AsyncGenerator<WalkedFile[]> {
  // Depth first and resumed by cookie, so that memory does not follow the number of files.
  const stack = [{ id: rootId, afterCookie: 0 }];
  while (stack.length > 0) {
    tree.closing.throwIfAborted();
    const batch: WalkedFile[] = [];
    let seen = 0;
    for (let folder = stack.at(-1); folder && seen < ENTRIES_PER_TURN; folder = stack.at(-1)) {
      const subfolders = folder.afterCookie === 0 ? guide?.enter(folder.id) : undefined;
      if (subfolders) {
        stack.pop();
        for (const id of subfolders) stack.push({ id, afterCookie: 0 });
        seen++;
        continue;
      }
      let isFinished = true;
      for (const { name, child, cookie } of tree.rows.list(folder.id, folder.afterCookie)) {
        folder.afterCookie = cookie;
        const inode = tree.rows.peekInode(child);
        if (inode && isFolder(inode) && inode.content.kind !== 'directory') {
          guide?.foundSubfolder(folder.id, child);
          stack.push({ id: child, afterCookie: 0 });
        } else if (inode) {
          batch.push({ parent: folder.id, name, inode });
        }
        isFinished = ++seen < ENTRIES_PER_TURN && stack.at(-1) === folder;
        if (!isFinished) break;
      }
      if (isFinished) stack.pop();
    }
    yield batch;
    await new Promise(setImmediate);
  }
}
