import { Code, hasCode } from '../../base/status-error.js';
import type { Route } from '../../cache/route.js';
import type { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { hashFile } from '../../reapi/stream-hasher.js';
import type { BlobStore } from '../../store/blob-store.js';
import { type Awaitable, isFile } from '../attributes.js';
import type { BlobReader } from '../blob-reader.js';
import type { FileClock } from '../file-clock.js';
import { fsError } from '../fs-error.js';
import type { KernelView } from '../kernel-view.js';
import type { FilePool } from './file-pool.js';
import { type Content, type Inode, NO_CONTENT, type PoolContent } from './inode.js';
import type { Reaper } from './reaper.js';
import { AllocateFlag } from './sparse-file.js';
import { type WritableTree, withoutPrivileges } from './writable-tree.js';

const COPY_CHUNK_BYTES = 1024 * 1024;

export interface FileContentsOptions {
  readonly tree: WritableTree;
  readonly pool: FilePool;
  readonly reaper: Reaper;
  readonly blobs: BlobReader;
  readonly store: BlobStore;
  readonly kernel: KernelView;
  readonly clock: FileClock;
  readonly signal: AbortSignal;
}

/** The bytes of the writable tree's files: a write moves them to the pool, and finalizing to the store. */
export class FileContents {
  private readonly tree: WritableTree;
  private readonly pool: FilePool;
  /** Files whose bytes are on their way to the pool or the store. A write waits for that. */
  private readonly moving = new Map<number, Promise<void>>();
  /** The pool files that are being hashed. */
  private readonly hashing = new Map<number, { isWritten: boolean }>();

  constructor(private readonly options: FileContentsOptions) {
    ({ tree: this.tree, pool: this.pool } = options);
  }

  /** `target` must lie within the file. A read that has to wait returns a buffer of its own instead. */
  read(inode: Inode, target: Buffer, position: number): Awaitable<Buffer> {
    const { content } = inode;
    if (target.length === 0) return target;
    if (content.kind === 'pool') {
      this.pool.read(content.file, inode.sizeBytes, target, position);
      return target;
    }
    if (content.kind !== 'blob') throw fsError('EINVAL');
    if (this.options.blobs.readIfHere(content, target, position)) return target;
    return this.options.blobs.read(content, position, target.length, () => this.tree.pathOf(inode.id));
  }

  /** `bytes` may be reused as soon as this returns. */
  write(id: number, bytes: Buffer, position: number, dropPrivileges: boolean): Awaitable<number> {
    const ready = this.makeWritable(id, Infinity);
    if (ready instanceof Promise) {
      const copy = Buffer.from(bytes);
      return this.changeLater(id, ready, () => this.write(id, copy, position, dropPrivileges));
    }
    const [inode, content] = ready;
    return this.changing(content, () => {
      const written = this.pool.write(content.file, inode.sizeBytes, bytes, position);
      const mode = dropPrivileges ? withoutPrivileges(inode.mode) : inode.mode;
      const sizeBytes = Math.max(inode.sizeBytes, position + written);
      this.saveWritten({ ...inode, mode, sizeBytes }, content, position > inode.sizeBytes);
      return written;
    });
  }

  resize(id: number, sizeBytes: number): Awaitable<void> {
    const current = this.file(id);
    if (sizeBytes === current.sizeBytes || (sizeBytes === 0 && !this.moving.has(id))) {
      // Neither needs the old bytes, so neither downloads them.
      const now = this.options.clock.now();
      const content = sizeBytes === 0 ? NO_CONTENT : current.content;
      this.pool.reserve.freeing(() =>
        this.replaceContent({ ...current, sizeBytes, mtime: now, ctime: now }, content),
      );
      return;
    }
    const ready = this.makeWritable(id, sizeBytes);
    if (ready instanceof Promise) return this.changeLater(id, ready, () => this.resize(id, sizeBytes));
    const [inode, content] = ready;
    this.changing(content, () => {
      // At each step the pool file is at least as long as its inode says, whenever a crash comes.
      const isGrowing = sizeBytes > inode.sizeBytes;
      if (isGrowing) this.pool.resize(content.file, inode.sizeBytes, sizeBytes);
      this.saveWritten({ ...inode, sizeBytes }, content, isGrowing);
      if (!isGrowing) this.pool.resize(content.file, sizeBytes, sizeBytes);
    });
  }

  /** `fallocate(2)`, with AllocateFlags. */
  allocate(id: number, flags: number, position: number, length: number): Awaitable<void> {
    const ready = this.makeWritable(id, Infinity);
    if (ready instanceof Promise)
      return this.changeLater(id, ready, () => this.allocate(id, flags, position, length));
    const [inode, content] = ready;
    this.changing(content, () => {
      this.pool.allocate(content.file, inode.sizeBytes, flags, position, length);
      const sizeBytes =
        flags & AllocateFlag.KEEP_SIZE ? inode.sizeBytes : Math.max(inode.sizeBytes, position + length);
      this.saveWritten({ ...inode, sizeBytes }, content, true);
    });
  }

  async sync(id: number): Promise<void> {
    const { content, sizeBytes } = this.tree.get(id);
    if (content.kind === 'pool') await this.pool.sync(content.file, sizeBytes);
    await this.tree.rows.sync();
  }

  /**
   * Hashes a file that was written here and, unless it is written meanwhile, moves its bytes into the store,
   * where equal files share them. With no room there, it stays in the pool, with its digest.
   */
  async finalize(id: number, fn: DigestFunction, route: Route, signal: AbortSignal): Promise<void> {
    const { kernel } = this.options;
    const isDone = (content: Content | undefined): boolean => content?.kind === 'blob';
    if (isDone(this.tree.rows.inode(id)?.content)) return;
    // Writes to a mapping reach us no other way.
    if (kernel.holds(id)) await kernel.invalidate([{ kind: 'contents', id }]);
    if (kernel.mayHoldWrites(id)) return;

    const inode = this.tree.rows.inode(id);
    if (!inode || inode.links === 0 || isDone(inode.content)) return;
    const { content, sizeBytes } = inode;
    if (content.kind !== 'pool' || sizeBytes === 0) {
      this.replaceContent(inode, {
        kind: 'blob',
        digest: Digest.empty(fn),
        route: route.key,
        isPinned: false,
      });
      return;
    }

    if (this.hashing.has(content.file)) return;
    const watch = { isWritten: false };
    const isFinal = (): boolean =>
      !watch.isWritten &&
      !kernel.mayHoldWrites(id) &&
      !this.moving.has(id) &&
      !!this.tree.rows.inode(id)?.links;
    this.hashing.set(content.file, watch);
    try {
      const path = this.pool.settle(content.file, sizeBytes);
      const digest = content.digest?.fn === fn ? content.digest : await hashFile(fn, path, sizeBytes, signal);
      if (isFinal()) await this.move(id, this.moveToStore(id, content, digest, route));
    } catch (error) {
      // A file that shrinks or goes away while it is hashed is simply not final.
      if (isFinal()) throw error;
    } finally {
      this.hashing.delete(content.file);
    }
  }

  /** Resolves when no bytes are moving any more. The mount's signal has cut that short. */
  async stop(): Promise<void> {
    await Promise.allSettled(this.moving.values());
  }

  private async moveToStore(id: number, content: PoolContent, digest: Digest, route: Route): Promise<void> {
    const { store } = this.options;
    const release = store.hold(digest);
    let moved: Content;
    try {
      try {
        await store.adopt(digest, this.pool.pathOf(content.file));
        moved = { kind: 'blob', digest, route: route.key, isPinned: route.isOnlyCopyHere(digest, 'written') };
      } catch (error) {
        if (!hasCode(error, Code.RESOURCE_EXHAUSTED)) throw error;
        // After a power cut, the digest must not vouch for bytes that never reached the disk.
        await this.pool.sync(content.file, digest.sizeBytes);
        moved = { ...content, digest };
      }
      const inode = this.tree.rows.inode(id);
      if (inode?.content.kind === 'pool') this.replaceContent(inode, moved);
    } finally {
      this.pool.release(content.file);
      release();
    }
  }

  /** The file with a pool file of its own, or a promise after which to ask again. */
  private makeWritable(id: number, neededBytes: number): [Inode, PoolContent] | Promise<void> {
    const moving = this.moving.get(id);
    if (moving) return moving.catch(() => {});
    const inode = this.file(id);
    const { content, sizeBytes } = inode;
    if (content.kind === 'pool' && !this.pool.isShared(content.file, sizeBytes)) {
      if (!content.digest) return [inode, content];
      // The digest goes before the bytes change, whenever a crash comes.
      const unhashed = { ...content, digest: undefined };
      return [this.replaceContent(inode, unhashed), unhashed];
    }
    if (sizeBytes > 0) return this.move(id, this.copyToPool(inode, Math.min(neededBytes, sizeBytes)));
    // Saved before the pool file exists, so that a crash leaves none without an owner.
    const fresh = this.newPoolContent();
    return [this.replaceContent(inode, fresh), fresh];
  }

  /** If its program is killed during the wait, the kernel takes the change to have failed, and so must be told. */
  private async changeLater<T>(id: number, ready: Promise<void>, change: () => Awaitable<T>): Promise<T> {
    await ready;
    const result = await change();
    // Never a lazy file's pages, and no request may wait for a notification.
    const kind = this.tree.rows.inode(id)?.content.kind === 'blob' ? 'attributes' : 'contents';
    this.options.kernel.invalidate([{ kind, id }]).catch(() => {});
    return result;
  }

  private async copyToPool(inode: Inode, sizeBytes: number): Promise<void> {
    const { blobs, reaper, signal } = this.options;
    const fresh = this.newPoolContent();
    const holder = this.tree.createNameless(fresh);
    const copy = async (read: (chunk: Buffer, position: number) => Awaitable<unknown>): Promise<void> => {
      const buffer = Buffer.allocUnsafe(Math.min(sizeBytes, COPY_CHUNK_BYTES));
      for (let position = 0; position < sizeBytes; await new Promise(setImmediate)) {
        signal.throwIfAborted();
        const chunk = buffer.subarray(0, sizeBytes - position);
        await read(chunk, position);
        position += this.pool.write(fresh.file, position, chunk, position);
      }
    };
    try {
      const { content } = inode;
      if (content.kind === 'blob') {
        const path = (): string => this.tree.pathOf(inode.id);
        await blobs.withBlob(content, path, (blob) => copy((chunk, position) => blob.read(chunk, position)));
      } else {
        await copy((chunk, position) => this.read(inode, chunk, position));
      }
      // The old bytes were safe from a power cut, so the copy must be before it takes their place.
      await this.pool.sync(fresh.file, sizeBytes);
      this.tree.rows.change(() => {
        this.replaceContent({ ...this.file(inode.id), sizeBytes }, fresh);
        this.tree.save({ ...holder, content: NO_CONTENT });
      });
    } finally {
      reaper.add(holder.id);
    }
  }

  private move(id: number, work: Promise<void>): Promise<void> {
    const moving = work.finally(() => this.moving.delete(id));
    this.moving.set(id, moving);
    return moving;
  }

  /** A pool file that the inode gives up goes to the reaper. */
  private replaceContent(inode: Inode, content: Content): Inode {
    return this.tree.rows.change(() => {
      const old = inode.content;
      if (old.kind === 'pool' && (content.kind !== 'pool' || content.file !== old.file)) {
        this.markWritten(old);
        this.options.reaper.add(this.tree.createNameless(old).id);
      }
      return this.tree.save({ ...inode, content });
    });
  }

  private changing<T>(content: PoolContent, change: () => T): T {
    this.markWritten(content);
    try {
      return change();
    } catch (error) {
      // The pool file may now be longer than its inode says. Opening it again cuts that off.
      this.pool.release(content.file);
      throw error;
    }
  }

  private markWritten(content: PoolContent): void {
    const watch = this.hashing.get(content.file);
    if (watch) watch.isWritten = true;
  }

  private saveWritten(inode: Inode, content: PoolContent, madeHole: boolean): void {
    const now = this.options.clock.now();
    const hasHoles = content.hasHoles || madeHole;
    this.tree.save({ ...inode, mtime: now, ctime: now, content: { ...content, hasHoles } });
  }

  private newPoolContent(): PoolContent {
    return { kind: 'pool', file: this.tree.rows.allocateId(), hasHoles: false, digest: undefined };
  }

  private file(id: number): Inode {
    const inode = this.tree.get(id);
    if (!isFile(inode)) throw fsError('EINVAL');
    return inode;
  }
}
