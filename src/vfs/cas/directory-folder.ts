import { invalidArgument, quote } from '../../base/status-error.js';
import type { Digest } from '../../reapi/digest.js';
import type { Directory, DirectoryEntry } from '../../reapi/directory.js';
import type { re } from '../../reapi/messages.js';
import { type Awaitable, type Timestamp, andThen } from '../attributes.js';
import { type ByteString, MAX_NAME_BYTES, textToBytes } from '../byte-string.js';
import type { CasEntry, CasFolder, CasNode } from './cas-node.js';

/** Where a folder and those below it come from: each from its own blob, or all from one Tree. */
export interface DirectorySource {
  readonly route: string;
  /** What `use` throws is logged with the path. */
  load<T>(digest: Digest, path: () => string, use: (directory: Directory) => T): Awaitable<T>;
}

interface Contents {
  readonly entries: readonly CasEntry[];
  readonly byName: ReadonlyMap<ByteString, CasNode>;
}

/** A Directory message as a folder, loaded when it is first entered. */
export class DirectoryFolder implements CasFolder {
  readonly kind = 'folder';
  mtime: Timestamp | undefined;
  loadAttributes: CasFolder['loadAttributes'];
  private contents: Contents | undefined;

  /** A folder's time is inside its own message, so `stat` has to load it. That is worth it if `mayHaveTime`. */
  constructor(
    private readonly source: DirectorySource,
    private readonly digest: Digest,
    mayHaveTime: boolean,
  ) {
    if (mayHaveTime) this.loadAttributes = (path) => this.load(path);
  }

  lookup(name: ByteString, path: () => string): Awaitable<CasNode | undefined> {
    return andThen(this.load(path), ({ byName }) => byName.get(name));
  }

  list(path: () => string): Awaitable<readonly CasEntry[]> {
    return andThen(this.load(path), ({ entries }) => entries);
  }

  private load(path: () => string): Awaitable<Contents> {
    return this.contents ?? this.source.load(this.digest, path, (directory) => this.accept(directory));
  }

  private accept(directory: Directory): Contents {
    if (this.contents) return this.contents;
    const mtime = timeOf(directory.properties);
    const entries = directory.entries.map((entry): CasEntry => {
      const name = textToBytes(entry.name);
      if (name.length > MAX_NAME_BYTES) throw invalidArgument(`the name ${quote(entry.name)} is too long`);
      return [name, this.nodeOf(entry, mtime !== undefined)];
    });
    this.mtime = mtime;
    this.loadAttributes = undefined;
    return (this.contents = { entries, byName: new Map(entries) });
  }

  private nodeOf(entry: DirectoryEntry, hasTimes: boolean): CasNode {
    const mtime = timeOf(entry.properties);
    switch (entry.kind) {
      case 'directory':
        return new DirectoryFolder(this.source, entry.digest, hasTimes);
      case 'symlink':
        return { kind: 'symlink', target: textToBytes(entry.target), mtime };
      case 'file': {
        const unixMode = entry.properties?.unixMode;
        const permissions = unixMode ? (unixMode.value ?? 0) & 0o777 : entry.isExecutable ? 0o555 : 0o444;
        return { kind: 'file', route: this.source.route, digest: entry.digest, permissions, mtime };
      }
    }
  }
}

function timeOf(properties: re.INodeProperties | undefined): Timestamp | undefined {
  const time = properties?.mtime;
  if (!time) return undefined;
  return { seconds: time.seconds ?? 0, nanos: Math.min(Math.max(time.nanos ?? 0, 0), 999_999_999) };
}
