import { setImmediate as nextTurn } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { hasSubfolders } from '../../reapi/directory.js';
import { NodeId, isFolder } from '../attributes.js';
import type { BlobAddress, BlobReader } from '../blob-reader.js';
import type { ByteString } from '../byte-string.js';
import type { CasTree } from '../cas/cas-tree.js';
import { DirectoryFolder, type DirectoryPeeker } from '../cas/directory-folder.js';
import { entriesByName } from '../cas/entry-node.js';
import { peekDirectory } from '../cas/message-folders.js';
import type { Inode } from '../tree/inode.js';
import type { WritableTree } from '../tree/writable-tree.js';

const MAX_NAMES = 200_000;
const NAMES_PER_TURN = 2048;
/** A listing that is out of date only makes for a worse guess. */
const KEEP_LISTING_MS = 5000;

/** A folder as prefetch sees it. Looking changes nothing, downloads nothing and logs nothing. */
export interface FolderView {
  readonly key: string;
  /** Its Directory, if that is a blob of its own. */
  readonly message?: BlobAddress | undefined;
  /** Nothing while its message is not here. */
  list(): Promise<Listing | undefined> | Listing | undefined;
}

export type Child = { readonly file: BlobAddress } | { readonly folder: FolderView };

export interface Listing {
  /** In the order of `readdir`. */
  readonly names: readonly ByteString[];
  sortedNames?: readonly ByteString[];
  /** Nothing for what is neither a lazy file nor a folder. */
  child(name: ByteString): Child | undefined;
}

/** One step of the way to a node: its name in a folder. */
export interface Step {
  readonly id: number;
  readonly folder: FolderView;
  readonly name: ByteString;
}

/** Gives `cas/` directories, trees, output paths and input roots one shape. */
export class FolderViews {
  private readonly listings = new LRUCache<string, Listing>({
    max: 1024,
    maxSize: MAX_NAMES + NAMES_PER_TURN,
    sizeCalculation: ({ names }) => names.length + 1,
    ttl: KEEP_LISTING_MS,
    ttlAutopurge: true,
  });

  constructor(
    private readonly cas: CasTree,
    private readonly tree: WritableTree,
    private readonly blobs: BlobReader,
  ) {}

  async listing(folder: FolderView): Promise<Listing | undefined> {
    const known = this.listings.get(folder.key);
    if (known) return known;
    const listing = await folder.list();
    if (listing) this.listings.set(folder.key, listing);
    return listing;
  }

  /** Whether it is known to have no subfolder. Parsing such folders took a fifth of the CPU time of a cold `find`. */
  isLeaf({ message }: FolderView): boolean {
    const bytes = message && this.blobs.peek(message);
    return bytes !== undefined && !hasSubfolders(bytes);
  }

  /** Nothing for any other node, nor for those that merely hold unrelated trees, such as `outputs/`. */
  folder(id: number): FolderView | undefined {
    if (id < NodeId.FIRST_COUNTED) return undefined;
    if (this.cas.has(id)) {
      const node = this.cas.node(id);
      return node instanceof DirectoryFolder ? this.ofMessage(node.source, node.digest) : undefined;
    }
    const inode = this.tree.rows.inode(id);
    return inode && isFolder(inode) ? this.ofInode(inode) : undefined;
  }

  /** From the top of the node's tree down to it. Empty if it is gone. */
  stepsTo(id: number): Step[] {
    const steps: Step[] = [];
    for (let step = this.stepTo(id); step; step = this.stepTo(step.id)) steps.push(step);
    return steps.reverse();
  }

  private stepTo(child: number): Step | undefined {
    if (this.cas.has(child)) {
      const id = this.cas.parentOf(child);
      const folder = this.folder(id);
      return folder && { id, folder, name: this.cas.nameOf(child) };
    }
    const inode = this.tree.rows.inode(child);
    const folder = inode && this.folder(inode.parent);
    if (!folder) return undefined;
    const [entry] = this.tree.rows.list(inode.parent, inode.cookie - 1);
    return entry?.child === child ? { id: inode.parent, folder, name: entry.name } : undefined;
  }

  private ofInode({ id, content }: Inode): FolderView {
    if (content.kind !== 'directory') return { key: String(id), list: () => this.listWritable(id) };
    const { route } = content;
    const peek: DirectoryPeeker['peek'] = (digest) => peekDirectory(this.blobs, { route, digest });
    return this.ofMessage({ route, hasOwnBlobs: true, peek }, content.digest);
  }

  private ofMessage(source: DirectoryPeeker, digest: BlobAddress['digest']): FolderView {
    const { route, hasOwnBlobs } = source;
    const list = (): Listing | undefined => {
      const directory = source.peek(digest);
      if (!directory) return undefined;
      const entries = entriesByName(directory);
      const child = (name: ByteString): Child | undefined => {
        const entry = entries.get(name);
        if (entry?.kind === 'directory') return { folder: this.ofMessage(source, entry.digest) };
        return entry?.kind === 'file' ? { file: { route, digest: entry.digest } } : undefined;
      };
      return { names: [...entries.keys()], child };
    };
    const key = `${hasOwnBlobs} ${route} ${digest.key}`;
    return { key, message: hasOwnBlobs ? { route, digest } : undefined, list };
  }

  private async listWritable(id: number): Promise<Listing> {
    const { rows, closing } = this.tree;
    const ids = new Map<ByteString, number>();
    for (let cookie = 0, isCut = true; isCut && ids.size < MAX_NAMES;) {
      if (cookie > 0) await nextTurn();
      closing.throwIfAborted();
      let count = 0;
      for (const entry of rows.list(id, cookie)) {
        ids.set(entry.name, entry.child);
        cookie = entry.cookie;
        if (++count === NAMES_PER_TURN) break;
      }
      isCut = count === NAMES_PER_TURN;
    }
    const child = (name: ByteString): Child | undefined => {
      closing.throwIfAborted();
      const inode = rows.inode(ids.get(name) ?? 0);
      if (inode?.content.kind === 'blob') return { file: inode.content };
      return inode && isFolder(inode) ? { folder: this.ofInode(inode) } : undefined;
    };
    return { names: [...ids.keys()], child };
  }
}
