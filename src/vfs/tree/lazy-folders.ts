import { type Awaitable, FileType, andThen } from '../attributes.js';
import { parseDirectory } from '../../reapi/directory.js';
import type { Directory, DirectoryEntry } from '../../reapi/directory.js';
import type { BlobReader } from '../blob-reader.js';
import type { ByteString } from '../byte-string.js';
import { entriesByName, entryNode, timeOf } from '../cas/entry-node.js';
import { type DirectoryContent, NO_CONTENT } from './inode.js';
import type { NewNode, WritableTree } from './writable-tree.js';

const ENTRIES_PER_CHANGE = 512;

type Entries = readonly (readonly [ByteString, DirectoryEntry])[];

/**
 * Fills a folder that stands for a Directory message when it is first entered, so that an input root costs only
 * what is used of it. Nothing else looks inside until then, so the kernel has nothing to invalidate.
 */
export class LazyFolders {
  private readonly expanding = new Map<number, Promise<void>>();

  constructor(
    private readonly tree: WritableTree,
    private readonly blobs: BlobReader,
  ) {}

  /** Does nothing for any other inode. */
  expand(id: number): Awaitable<void> {
    const { content } = this.tree.get(id);
    if (content.kind !== 'directory') return;
    const running = this.expanding.get(id);
    if (running) return running;
    const loaded = this.blobs.load(
      content,
      () => this.tree.pathOf(id),
      (bytes) => {
        const directory = parseDirectory(content.digest.fn, bytes);
        return { entries: [...entriesByName(directory)], mtime: timeOf(directory.properties) };
      },
    );
    const filled = andThen(loaded, ({ entries, mtime }) => this.fill(id, content, entries, 0, mtime));
    if (!(filled instanceof Promise)) return;
    const shared = filled.finally(() => this.expanding.delete(id));
    this.expanding.set(id, shared);
    return shared;
  }

  /** A Directory at or below the folder `id`, without filling anything. */
  load(content: DirectoryContent, id: number): Awaitable<Directory> {
    return this.blobs.load(
      content,
      () => this.tree.pathOf(id),
      (bytes) => parseDirectory(content.digest.fn, bytes),
    );
  }

  /** The folder stays lazy until its last entry is there, so one that a crash cut short is filled again. */
  private fill(
    id: number,
    content: DirectoryContent,
    entries: Entries,
    start: number,
    mtime: NewNode['mtime'],
  ): Awaitable<void> {
    const { tree } = this;
    tree.closing.throwIfAborted();
    const end = start + ENTRIES_PER_CHANGE;
    const isLast = end >= entries.length;
    tree.rows.change(() => {
      const folder = tree.get(id);
      for (const [name, entry] of entries.slice(start, end)) {
        if (!tree.lookup(id, name)) tree.create(id, name, this.nodeOf(entry, content.route));
      }
      tree.save(isLast ? { ...folder, mtime: mtime ?? folder.mtime, content: NO_CONTENT } : folder);
    });
    if (!isLast) return tree.rows.makeRoom().then(() => this.fill(id, content, entries, end, mtime));
  }

  private nodeOf(entry: DirectoryEntry, route: string): NewNode {
    const { owner } = this.tree;
    if (entry.kind === 'directory') {
      const content = { kind: 'directory', digest: entry.digest, route } as const;
      return { mode: FileType.FOLDER | 0o755, owner, content };
    }
    const node = entryNode(route, entry);
    const { mtime } = node;
    if (node.kind === 'symlink') {
      return {
        mode: FileType.SYMLINK | 0o777,
        owner,
        mtime,
        content: { kind: 'symlink', target: node.target },
      };
    }
    const content = { kind: 'blob', digest: node.digest, route, isPinned: false } as const;
    return { mode: FileType.FILE | node.permissions, owner, mtime, content };
  }
}
