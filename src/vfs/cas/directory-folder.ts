import type { Digest } from '../../reapi/digest.js';
import type { Directory, DirectoryEntry } from '../../reapi/directory.js';
import { type Awaitable, type Timestamp, andThen } from '../attributes.js';
import type { ByteString } from '../byte-string.js';
import { type CasEntry, type CasFolder, type CasNode, fixedEntries } from './cas-node.js';
import { entriesByName, entryNode, timeOf } from './entry-node.js';

export interface DirectoryPeeker {
  readonly route: string;
  /** False for the folders of a Tree. */
  readonly hasOwnBlobs: boolean;
  /** Gives a folder only if it is at hand: nothing is downloaded or logged. */
  peek(digest: Digest): Directory | undefined;
}

/** Where a folder and those below it come from: each from its own blob, or all from one Tree. */
export interface DirectorySource extends DirectoryPeeker {
  /** What `use` throws is logged with the path. */
  load<T>(digest: Digest, path: () => string, use: (directory: Directory) => T): Awaitable<T>;
}

type Contents = ReadonlyMap<ByteString, DirectoryEntry>;

/** A Directory message as a folder, loaded when it is first entered. It keeps none of the folders below it. */
export class DirectoryFolder implements CasFolder {
  readonly kind = 'folder';
  mtime: Timestamp | undefined;
  loadAttributes: CasFolder['loadAttributes'];
  private contents: Contents | undefined;
  private entries: readonly CasEntry[] | undefined;

  /** A folder's time is inside its own message, so `stat` has to load it. It does when `shouldLoadTime` agrees. */
  constructor(
    readonly source: DirectorySource,
    readonly digest: Digest,
    shouldLoadTime?: () => boolean,
  ) {
    if (!shouldLoadTime) return;
    this.loadAttributes = async (path) => {
      try {
        if (shouldLoadTime()) await this.load(path);
      } catch {
        // It is logged. As with a file, `stat` succeeds, and the error is for whoever reads.
      }
    };
  }

  lookup(name: ByteString, path: () => string): Awaitable<CasNode | undefined> {
    return andThen(this.load(path), (contents) => this.nodeOf(contents.get(name)));
  }

  list(path: () => string): Awaitable<readonly CasEntry[]> {
    return andThen(
      this.load(path),
      (contents) =>
        (this.entries ??= fixedEntries(contents.keys(), (name) => this.nodeOf(contents.get(name)))),
    );
  }

  private load(path: () => string): Awaitable<Contents> {
    return this.contents ?? this.source.load(this.digest, path, (directory) => this.accept(directory));
  }

  private accept(directory: Directory): Contents {
    if (this.contents) return this.contents;
    const contents = entriesByName(directory);
    this.mtime = timeOf(directory.properties);
    this.loadAttributes = undefined;
    return (this.contents = contents);
  }

  private nodeOf(entry: DirectoryEntry | undefined): CasNode | undefined {
    if (entry?.kind !== 'directory') return entry && entryNode(this.source.route, entry);
    // Below a folder without a time, the others seldom have one.
    return new DirectoryFolder(this.source, entry.digest, this.mtime && (() => true));
  }
}
