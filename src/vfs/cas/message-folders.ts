import { LRUCache } from 'lru-cache';
import { type Directory, MAX_STRUCTURE_BYTES, parseDirectory } from '../../reapi/directory.js';
import { Tree } from '../../reapi/tree.js';
import { type Awaitable, andThen } from '../attributes.js';
import type { BlobAddress, BlobReader } from '../blob-reader.js';
import type { CasFolder } from './cas-node.js';
import { DirectoryFolder, type DirectorySource } from './directory-folder.js';

const MAX_TREES = 256;
const KEEP_TREE_MS = 60_000;

/** A Directory, if it is on this disk. */
export function peekDirectory(blobs: BlobReader, address: BlobAddress): Directory | undefined {
  const bytes = blobs.peek(address);
  return bytes && parseDirectory(address.digest.fn, bytes);
}

/** Makes folders of Directory and Tree blobs. All the folders of a Tree share one parsed copy of it. */
export class MessageFolders {
  private readonly trees = new LRUCache<string, Tree>({
    max: MAX_TREES,
    maxSize: MAX_STRUCTURE_BYTES,
    ttl: KEEP_TREE_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  });
  private readonly loading = new Map<string, Promise<Tree>>();

  constructor(private readonly blobs: BlobReader) {}

  directory({ route, digest: root }: BlobAddress, shouldLoadTime = (): boolean => true): CasFolder {
    const load: DirectorySource['load'] = (digest, path, use) =>
      this.blobs.load({ route, digest }, path, (bytes) => use(parseDirectory(digest.fn, bytes)));
    const peek: DirectorySource['peek'] = (digest) => peekDirectory(this.blobs, { route, digest });
    return new DirectoryFolder({ route, hasOwnBlobs: true, load, peek }, root, shouldLoadTime);
  }

  tree(address: BlobAddress, shouldLoadTime = (): boolean => true): CasFolder {
    const load: DirectorySource['load'] = (digest, path, use) =>
      andThen(this.loadTree(address, path), (tree) => {
        // The Tree's own digest stands for its root, whose digest is not known before.
        const folder = digest === address.digest ? tree.rootDigest : digest;
        return this.blobs.reporting(address.digest, path, () => use(tree.directory(folder)));
      });
    const peek: DirectorySource['peek'] = (digest) => {
      const tree = this.trees.get(address.digest.key);
      return tree?.directory(digest === address.digest ? tree.rootDigest : digest);
    };
    return new DirectoryFolder(
      { route: address.route, hasOwnBlobs: false, load, peek },
      address.digest,
      shouldLoadTime,
    );
  }

  private loadTree(address: BlobAddress, path: () => string): Awaitable<Tree> {
    const { route, digest } = address;
    const key = route + digest.key;
    const known = this.trees.get(digest.key) ?? this.loading.get(key);
    if (known) return known;
    const loaded = this.blobs.load(address, path, (bytes) => {
      const tree = Tree.parse(digest.fn, bytes);
      this.trees.set(digest.key, tree, { size: Math.max(bytes.length, 1) });
      return tree;
    });
    if (!(loaded instanceof Promise)) return loaded;
    const shared = loaded.finally(() => this.loading.delete(key));
    this.loading.set(key, shared);
    return shared;
  }
}
