import { dataLoss } from '../../base/status-error.js';
import type { Digest } from '../../reapi/digest.js';
import type { Attributes, Timestamp } from '../attributes.js';
import type { ByteString } from '../byte-string.js';
import type { RowReader, RowWriter } from './row-codec.js';

/** A lazy file: its bytes are a blob, here or on its route's cluster. */
export interface BlobContent {
  readonly kind: 'blob';
  readonly digest: Digest;
  /** A `Route.key`. */
  readonly route: string;
  /** The only copy is in the store, which must keep it. */
  readonly isPinned: boolean;
}

/** A file that was written here: its bytes are in the file pool. */
export interface PoolContent {
  readonly kind: 'pool';
  readonly file: number;
  readonly hasHoles: boolean;
  /** Known from the time that it is hashed until it is next written. */
  readonly digest: Digest | undefined;
}

/** A folder that has yet to be filled from its Directory. See LazyFolders. */
export interface DirectoryContent {
  readonly kind: 'directory';
  readonly digest: Digest;
  /** A `Route.key`. */
  readonly route: string;
}

export type Content =
  | { readonly kind: 'none' }
  | { readonly kind: 'symlink'; readonly target: ByteString }
  | BlobContent
  | PoolContent
  | DirectoryContent;

/** Folders, special files, and files that were never written. */
export const NO_CONTENT: Content = { kind: 'none' };

/** A node of the writable tree. It never changes: a change saves a new one under the same id. */
export interface Inode extends Attributes {
  /** The folder and cookie of the entry that last named it. They give a folder its `..`, and logs a path. */
  readonly parent: number;
  readonly cookie: number;
  /** A checksum of the path at which a build staged or finalized it, or zero. */
  readonly buildPathHash: number;
  readonly content: Content;
}

const Tag = { NONE: 0, SYMLINK: 1, BLOB: 2, PINNED_BLOB: 3, POOL: 4, DIRECTORY: 5 } as const;
const PoolFlag = { HAS_HOLES: 1, HAS_DIGEST: 2 } as const;

export function writeInode(row: RowWriter, inode: Inode): void {
  row.uint32(inode.mode).uint32(inode.links).uint32(inode.uid).uint32(inode.gid).uint32(inode.device);
  row.number(inode.sizeBytes).id(inode.parent).id(inode.cookie).uint32(inode.buildPathHash);
  row.number(inode.atime.seconds).uint32(inode.atime.nanos);
  row.number(inode.mtime.seconds).uint32(inode.mtime.nanos);
  row.number(inode.ctime.seconds).uint32(inode.ctime.nanos);
  writeContent(row, inode.content);
}

export function readInode(row: RowReader, id: number): Inode {
  const time = (): Timestamp => ({ seconds: row.number(), nanos: row.uint32() });
  return {
    id,
    mode: row.uint32(),
    links: row.uint32(),
    uid: row.uint32(),
    gid: row.uint32(),
    device: row.uint32(),
    sizeBytes: row.number(),
    parent: row.id(),
    cookie: row.id(),
    buildPathHash: row.uint32(),
    atime: time(),
    mtime: time(),
    ctime: time(),
    content: readContent(row),
  };
}

export function pinnedDigest(inode: Inode | undefined): Digest | undefined {
  return inode?.content.kind === 'blob' && inode.content.isPinned ? inode.content.digest : undefined;
}

function writeContent(row: RowWriter, content: Content): void {
  switch (content.kind) {
    case 'none':
      row.byte(Tag.NONE);
      return;
    case 'symlink':
      row.byte(Tag.SYMLINK).byteString(content.target);
      return;
    case 'blob':
      row.byte(content.isPinned ? Tag.PINNED_BLOB : Tag.BLOB);
      row.digest(content.digest).text(content.route);
      return;
    case 'directory':
      row.byte(Tag.DIRECTORY).digest(content.digest).text(content.route);
      return;
    case 'pool':
      row.byte(Tag.POOL).id(content.file);
      row.byte((content.hasHoles ? PoolFlag.HAS_HOLES : 0) | (content.digest ? PoolFlag.HAS_DIGEST : 0));
      if (content.digest) row.digest(content.digest);
  }
}

function readContent(row: RowReader): Content {
  const tag = row.byte();
  switch (tag) {
    case Tag.NONE:
      return NO_CONTENT;
    case Tag.SYMLINK:
      return { kind: 'symlink', target: row.byteString() };
    case Tag.BLOB:
    case Tag.PINNED_BLOB:
      return { kind: 'blob', digest: row.digest(), route: row.text(), isPinned: tag === Tag.PINNED_BLOB };
    case Tag.DIRECTORY:
      return { kind: 'directory', digest: row.digest(), route: row.text() };
    case Tag.POOL: {
      const file = row.id();
      const flags = row.byte();
      const digest = flags & PoolFlag.HAS_DIGEST ? row.digest() : undefined;
      return { kind: 'pool', file, hasHoles: (flags & PoolFlag.HAS_HOLES) !== 0, digest };
    }
    default:
      throw dataLoss(`an inode has the unknown content type ${tag}`);
  }
}
