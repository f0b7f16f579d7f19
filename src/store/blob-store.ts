import type { Digest } from '../reapi/digest.js';
import type { SetAside } from './set-aside.js';

/** A verified blob, open for reading. It stays readable until it is closed, even if it is evicted. */
export interface OpenBlob {
  readonly digest: Digest;
  /** Fills `target` from `position`, up to the blob's end, and returns the count. Damage is DATA_LOSS. */
  readSync(target: Uint8Array, position: number): number;
  /** The same, off the event loop. */
  read(target: Uint8Array, position: number): Promise<number>;
  close(): void;
}

/** A blob on its way in. One call at a time, and always end with `commit` or `discard`. */
export interface BlobWriter {
  readonly writtenBytes: number;
  /** INVALID_ARGUMENT when it goes past the digest's size. The writer may keep `chunk`: do not reuse it. */
  append(chunk: Uint8Array): Promise<void>;
  /** Reads what was appended so far. It is not verified. Any number may run beside `append`. */
  readBack(target: Uint8Array, position: number): Promise<number>;
  /** Makes the blob visible if its size and hash are right. Else it is INVALID_ARGUMENT and keeps nothing. */
  commit(): Promise<void>;
  /**
   * For a write that is idle: `reclaim` is called if another needs its room, and must lead to `discard`. The
   * returned function withdraws the offer.
   */
  offerRoom(reclaim: () => void): () => void;
  /** Harmless after `commit`, or a second time. */
  discard(): void;
}

/** Keeps blobs whose only copy is here from eviction. Call these inside `Database.transaction`. */
export interface Pins {
  /** `owner` is any short key, unique to the row that needs the blob. Adding twice is adding once. */
  add(digest: Digest, owner: Buffer): void;
  remove(digest: Digest, owner: Buffer): void;
}

/** Stands for a set of blobs, whatever their number. The least of each field stands for the union of sets. */
export interface UseMark {
  /** None of the blobs was last used before this. */
  readonly sequence: number;
  /** How much the store had taken in by then. */
  readonly addedBytes: number;
}

/** Marks mean nothing to another process. */
export interface UseMarks {
  /** Records a use of each blob. If one is missing, the mark is not intact. */
  use(digests: readonly Digest[]): Promise<UseMark>;
  /** True only if all the blobs are still here. */
  isIntact(mark: UseMark): boolean;
  /** Intact, and so far from eviction that another use need not be recorded. */
  isFresh(mark: UseMark): boolean;
  /**
   * Keeps an intact mark's blobs until the returned function is called. This keeps every newer blob too, so
   * eviction that gets this far calls `holdEach`, which must `hold` those that matter, and then goes on.
   */
  fence(mark: UseMark, holdEach: () => Promise<void>): () => void;
}

export interface StoreUsage {
  readonly maxSizeBytes: number;
  /** Disk use, LMDB's file included. */
  readonly usedBytes: number;
  readonly pinnedBytes: number;
  readonly blobs: number;
}

/** The blobs on this disk. The empty blob is always among them. With no room, writes are RESOURCE_EXHAUSTED. */
export interface BlobStore {
  readonly pins: Pins;
  readonly marks: UseMarks;
  readonly setAside: SetAside;
  /** The machine went down under the last daemon, or the database is new: files may have outlived their rows. */
  readonly mayHaveLostRows: boolean;
  /** Whether `open` would give a committed blob. Counts as a use. */
  has(digest: Digest): boolean;
  /** Whether the index has the blob. Not a use, and safe inside a transaction. */
  contains(digest: Digest): boolean;
  /** The stored blob that has this digest's hash, whatever its size. Not a use. */
  withHashOf(digest: Digest): Digest | undefined;
  /** Counts as a use. A damaged blob is dropped, and gives nothing. So does one that is being hashed again. */
  open(digest: Digest): OpenBlob | undefined;
  /** After `open` gave nothing: waits if the blob is being hashed again, and opens it if it is right. */
  openOnceChecked(digest: Digest, signal?: AbortSignal): Promise<OpenBlob | undefined> | undefined;
  /** Verifies and stores a blob that is in memory. */
  put(digest: Digest, bytes: Uint8Array): Promise<void>;
  /**
   * For a small blob that can be fetched again: verifies it, lets `open` serve it at once, and commits it soon.
   * Only then does `has` count it. False, with nothing done, if it would have to wait for room or memory.
   */
  putSoon(digest: Digest, bytes: Uint8Array): boolean;
  /** Resolves once the blobs given to `putSoon` so far are committed, or have failed to be, and those being hashed again are judged. */
  settled(): Promise<void>;
  /** Resolves once there is room for the blob. */
  createWriter(digest: Digest, signal?: AbortSignal): Promise<BlobWriter>;
  /**
   * Takes in a file on the store's file system by a hard link (or a copy, if it is small). The caller has hashed
   * it and never writes to it again.
   */
  adopt(digest: Digest, path: string): Promise<void>;
  /** Keeps a blob, stored now or later, from eviction until the returned function is called. In memory only. */
  hold(digest: Digest): () => void;
  /** The last few blobs of over 2 MiB that were stored and are still here, newest first. In memory only. */
  latestLargeBlobs(): Digest[];
  usage(): StoreUsage;
}
