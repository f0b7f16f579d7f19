import { LRUCache } from 'lru-cache';
import { type Attributes, NodeId, isFolder } from '../../vfs/attributes.js';
import type { ByteString } from '../../vfs/byte-string.js';
import type { FileSystem } from '../../vfs/file-system.js';
import { fsError } from '../../vfs/fs-error.js';

const MAX_RECENT_NODES = 50_000;

/** Nodes of `cas/`, each with one look-up. A forgotten one comes back with a new inode number, which upsets `cp`. */
export type RecentNodes = LRUCache<number, true>;

export function createRecentNodes(fs: FileSystem): RecentNodes {
  return new LRUCache({ max: MAX_RECENT_NODES, dispose: (_, id) => fs.forget(id, 1) });
}

/** The look-ups of one request. No name is remembered beyond it, so none can be stale. */
export class PathWalk {
  private readonly held: { readonly id: number; readonly isInCas: boolean }[] = [];

  constructor(
    private readonly fs: FileSystem,
    private readonly recent: RecentNodes,
  ) {}

  async node(path: ByteString): Promise<Attributes> {
    const names = path.split('/').filter((name) => name !== '');
    let node: Attributes | undefined;
    for (const name of names) {
      if (node && !isFolder(node)) throw fsError('ENOTDIR');
      const found = this.fs.lookup(node?.id ?? NodeId.ROOT, name);
      // With no pause, so that nothing is staged in the middle of a walk through the writable tree.
      node = found instanceof Promise ? await found : found;
      if (!node) throw fsError('ENOENT');
      this.hold(node, path);
    }
    return node ?? this.fs.getAttributes(NodeId.ROOT);
  }

  /** The folder's id, and the last name. */
  async place(path: ByteString): Promise<[number, ByteString]> {
    const slash = path.lastIndexOf('/');
    const folder = await this.node(path.slice(0, slash));
    return [folder.id, path.slice(slash + 1)];
  }

  /** Takes over the look-up of a node at or below `path`. */
  hold(node: Attributes, path: ByteString): Attributes {
    this.held.push({ id: node.id, isInCas: path === '/cas' || path.startsWith('/cas/') });
    return node;
  }

  /** Leaves one look-up of the node to the caller. */
  giveAway(id: number): void {
    const index = this.held.findLastIndex((node) => node.id === id);
    if (index >= 0) this.held.splice(index, 1);
  }

  end(): void {
    for (const { id, isInCas } of this.held.splice(0).reverse()) {
      if (isInCas && !this.recent.get(id)) this.recent.set(id, true);
      else this.fs.forget(id, 1);
    }
  }
}
