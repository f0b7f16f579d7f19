import type { Awaitable, Timestamp } from '../attributes.js';
import type { BlobAddress } from '../blob-reader.js';
import type { ByteString } from '../byte-string.js';

/** What stands at a path in `cas/`. It is a description only: CasTree gives it an id while the kernel holds it. */
export type CasNode = CasFile | GeneratedFile | CasSymlink | CasFolder;

interface Common {
  readonly mtime?: Timestamp | undefined;
  /** Set if its name may come to mean another node, which then has another revision. */
  revision?: string;
}

export interface CasFile extends BlobAddress, Common {
  readonly kind: 'file';
  readonly permissions: number;
}

/** A file that is made from a message, such as a Command's script. */
export interface GeneratedFile extends Common {
  readonly kind: 'generated';
  readonly bytes: Buffer;
  readonly permissions: number;
}

export interface CasSymlink extends Common {
  readonly kind: 'symlink';
  readonly target: ByteString;
}

export interface CasEntry {
  readonly name: ByteString;
  /** Grows along a listing, and stays the same when other entries come and go. */
  readonly position: number;
  /** Called only for an entry that is handed out. Without a node, the entry is left out. */
  node(): CasNode | undefined;
}

/** `path` gives the folder's path for the log. */
export interface CasFolder extends Common {
  readonly kind: 'folder';
  /** Set if its listing changes. Its `mtime` must then change too: that makes the kernel list it again. */
  readonly isChanging?: boolean;
  /** The kernel remembers that a name gave nothing. For a name that may yet appear, throw ENOENT instead. */
  lookup(name: ByteString, path: () => string): Awaitable<CasNode | undefined>;
  list(path: () => string): Awaitable<readonly CasEntry[]>;
  /** Present while the folder has to be loaded before its time is known. */
  loadAttributes?: ((path: () => string) => Awaitable<unknown>) | undefined;
}

export function generatedFile(content: string | Uint8Array, permissions = 0o444): GeneratedFile {
  return { kind: 'generated', bytes: Buffer.from(content), permissions };
}

/** The entries of a folder that never changes. */
export function fixedEntries(
  names: Iterable<ByteString>,
  nodeNamed: (name: ByteString) => CasNode | undefined,
): CasEntry[] {
  return [...names].map((name, position) => ({ name, position, node: () => nodeNamed(name) }));
}

export function timeAt(timeMs: number | undefined): Timestamp | undefined {
  if (timeMs === undefined) return undefined;
  return { seconds: Math.floor(timeMs / 1000), nanos: Math.floor(timeMs % 1000) * 1_000_000 };
}
