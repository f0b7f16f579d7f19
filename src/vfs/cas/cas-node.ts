import type { Awaitable, Timestamp } from '../attributes.js';
import type { BlobAddress } from '../blob-reader.js';
import type { ByteString } from '../byte-string.js';

/** What stands at a path in `cas/`. It is a description only: CasTree gives it an id while the kernel holds it. */
export type CasNode = CasFile | GeneratedFile | CasSymlink | CasFolder;

export interface CasFile extends BlobAddress {
  readonly kind: 'file';
  readonly permissions: number;
  readonly mtime?: Timestamp | undefined;
}

/** A file that is made from a message, such as a Command's script. */
export interface GeneratedFile {
  readonly kind: 'generated';
  readonly bytes: Buffer;
  readonly permissions: number;
  readonly mtime?: Timestamp | undefined;
}

export interface CasSymlink {
  readonly kind: 'symlink';
  readonly target: ByteString;
  readonly mtime?: Timestamp | undefined;
}

export type CasEntry = readonly [name: ByteString, node: CasNode];

/** `path` gives the folder's path for the log. */
export interface CasFolder {
  readonly kind: 'folder';
  readonly mtime?: Timestamp | undefined;
  lookup(name: ByteString, path: () => string): Awaitable<CasNode | undefined>;
  list(path: () => string): Awaitable<readonly CasEntry[]>;
  /** Present while the folder has to be downloaded before its time is known. */
  loadAttributes?: ((path: () => string) => Awaitable<unknown>) | undefined;
}
