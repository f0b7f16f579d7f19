import { StatusError } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { Digest } from '../reapi/digest.js';
import {
  type AttributeChanges,
  type Attributes,
  type Awaitable,
  FileType,
  type ListedEntry,
  NodeId,
  type Owner,
  andThen,
} from './attributes.js';
import type { BlobReader } from './blob-reader.js';
import type { ByteString } from './byte-string.js';
import type { CasTree } from './cas/cas-tree.js';
import { digestAttribute, digestAttributes } from './digest-attributes.js';
import type { DownloadWaits } from './download-waits.js';
import { fsError } from './fs-error.js';
import type { KernelCache, KernelView } from './kernel-view.js';
import type { MountMeters } from './mount-meters.js';
import type { Prefetcher } from './prefetch/prefetcher.js';
import type { DiskSpace } from './tree/disk-reserve.js';
import type { FileContents } from './tree/file-contents.js';
import type { FilePool } from './tree/file-pool.js';
import type { Inode } from './tree/inode.js';
import type { LazyFolders } from './tree/lazy-folders.js';
import type { Reaper } from './tree/reaper.js';
import type { Seek } from './tree/sparse-file.js';
import type { NewNode, RenameMode, WritableTree } from './tree/writable-tree.js';

/** The most that one `read` returns. */
const MAX_READ_BYTES = 1024 * 1024;

/** Cookies 1 and 2 are left to the driver, for `.` and `..`. */
const FIRST_COOKIE = 3;
const WRITABLE_FOLDERS = new Map<ByteString, number>([
  ['outputs', NodeId.OUTPUTS],
  ['scratch', NodeId.SCRATCH],
]);

export interface FileSystemParts {
  readonly cas: CasTree;
  readonly tree: WritableTree;
  readonly contents: FileContents;
  readonly folders: LazyFolders;
  readonly waits: DownloadWaits;
  readonly pool: FilePool;
  readonly reaper: Reaper;
  readonly blobs: BlobReader;
  readonly kernel: KernelView;
  readonly routes: Routes;
  readonly prefetcher: Prefetcher | undefined;
}

/**
 * The mounted tree as a driver sees it, by node id. Every node that `lookup`, `list`, `create` or `link` hands
 * out counts as one look-up, and lives until the driver has forgotten as many.
 */
export class FileSystem {
  readonly meters: MountMeters;
  private readonly cas: CasTree;
  private readonly tree: WritableTree;
  private readonly readBuffer = Buffer.allocUnsafeSlow(MAX_READ_BYTES);

  constructor(private readonly parts: FileSystemParts) {
    ({ cas: this.cas, tree: this.tree } = parts);
    this.meters = parts.blobs.meters;
    parts.kernel.onRelease = (id): void => {
      this.cas.forget(id);
      parts.reaper.forgotten(id);
    };
  }

  /** A driver whose kernel caches anything passes in the way to invalidate it. */
  attachKernelCache(cache: KernelCache | undefined): void {
    this.parts.kernel.attach(cache);
  }

  lookup(parent: number, name: ByteString): Awaitable<Attributes | undefined> {
    const top = parent === NodeId.ROOT ? WRITABLE_FOLDERS.get(name) : undefined;
    if (top) return this.handOut(this.tree.get(top));
    this.parts.prefetcher?.entered(parent);
    if (this.cas.has(parent))
      return andThen(this.cas.lookup(parent, name), (found) => found && this.retain(found));
    return andThen(this.enter(parent), () => {
      const inode = this.tree.lookup(parent, name);
      return inode && this.handOut(inode);
    });
  }

  forget(id: number, count: number): void {
    this.parts.kernel.forget(id, count);
  }

  /** On a mount that was taken over, call it before any other use of a node. */
  revive(id: number): Awaitable<void> {
    return this.cas.revive(id);
  }

  /** Makes a change of names so that, should the daemon die before it answers, the next one knows it was made. */
  changeOnce<T>(request: number, change: () => T): T {
    this.tree.rows.currentRequest = request;
    try {
      return change();
    } finally {
      this.tree.rows.currentRequest = undefined;
    }
  }

  wasChangeMade(request: number): boolean {
    return request === this.tree.rows.inheritedRequest;
  }

  parentOf(id: number): number {
    return this.cas.has(id) ? this.cas.parentOf(id) : this.tree.get(id).parent;
  }

  pathOf(id: number): string {
    return this.cas.has(id) ? this.cas.pathOf(id) : this.tree.pathOf(id);
  }

  /** Take entries from the result before anything else runs, and only those that will be used. */
  list(id: number, afterCookie: number): Awaitable<Iterable<ListedEntry>> {
    const onLoaded = afterCookie < FIRST_COOKIE ? this.parts.prefetcher?.listing(id) : undefined;
    const entries = this.cas.has(id)
      ? andThen(this.cas.list(id, afterCookie, FIRST_COOKIE), (all) => this.listCas(id, all, afterCookie))
      : andThen(this.enter(id), () => this.listWritable(id, afterCookie));
    return andThen<Iterable<ListedEntry>, Iterable<ListedEntry>>(entries, (loaded) => {
      onLoaded?.();
      return loaded;
    });
  }

  getAttributes(id: number): Awaitable<Attributes> {
    return this.cas.has(id) ? this.cas.getAttributes(id) : this.attributesOf(this.tree.get(id));
  }

  setAttributes(id: number, changes: AttributeChanges): Awaitable<Attributes> {
    this.checkWritable(id);
    const resized =
      changes.sizeBytes === undefined ? undefined : this.parts.contents.resize(id, changes.sizeBytes);
    return andThen(resized, () => this.attributesOf(this.tree.setAttributes(id, changes)));
  }

  readLink(id: number): ByteString {
    const content = this.cas.has(id) ? this.cas.node(id) : this.tree.get(id).content;
    if (content.kind !== 'symlink') throw fsError('EINVAL');
    return content.target;
  }

  /** None for a file that was written since it was hashed. Nothing is downloaded. */
  listExtendedAttributes(id: number): string[] {
    return [...digestAttributes(this.digestOf(id)).keys()];
  }

  getExtendedAttribute(id: number, name: string): Buffer {
    const value = name.startsWith('user.') ? digestAttribute(this.digestOf(id), name) : undefined;
    if (!value) throw fsError('ENODATA');
    return value;
  }

  /** A result that comes at once is valid until the next `read`. */
  read(id: number, position: number, length: number): Awaitable<Buffer> {
    const targetWithin = (sizeBytes: number): Buffer =>
      this.readBuffer.subarray(0, Math.max(Math.min(length, sizeBytes - position), 0));
    if (!this.cas.has(id)) {
      const inode = this.tree.get(id);
      const bytes = this.parts.contents.read(inode, targetWithin(inode.sizeBytes), position);
      this.parts.prefetcher?.readInode(inode, !(bytes instanceof Promise));
      return this.parts.waits.count(id, bytes);
    }
    const node = this.cas.node(id);
    if (node.kind === 'generated') return node.bytes.subarray(position, position + length);
    if (node.kind !== 'file') throw fsError('EISDIR');
    const target = targetWithin(node.digest.sizeBytes);
    const isHere = target.length === 0 || this.parts.blobs.readIfHere(node, target, position);
    this.parts.prefetcher?.read(id, node, isHere);
    if (isHere) return target;
    return this.parts.blobs.read(node, position, target.length, () => this.cas.pathOf(id));
  }

  write(id: number, bytes: Buffer, position: number, dropPrivileges: boolean): Awaitable<number> {
    // With no OPEN, nothing stops a writable mapping of a file in `cas/`. Its pages must not outlive the refusal.
    if (this.cas.has(id)) this.parts.kernel.invalidate([{ kind: 'contents', id }]).catch(() => {});
    this.checkWritable(id);
    return this.parts.waits.count(id, this.parts.contents.write(id, bytes, position, dropPrivileges));
  }

  /** `fallocate(2)`, with AllocateFlags. */
  allocate(id: number, flags: number, position: number, length: number): Awaitable<void> {
    this.checkWritable(id);
    return this.parts.contents.allocate(id, flags, position, length);
  }

  /** Where the next data or hole starts. A lazy file has no holes. */
  seek(id: number, position: number, to: Seek): Awaitable<number> {
    return andThen(this.getAttributes(id), ({ sizeBytes }) => {
      if (position >= sizeBytes) throw fsError('ENXIO');
      const content = this.cas.has(id) ? undefined : this.tree.get(id).content;
      if (content?.kind === 'pool' && content.hasHoles)
        return this.parts.pool.seek(content.file, sizeBytes, position, to);
      return to === 'data' ? position : sizeBytes;
    });
  }

  create(parent: number, name: ByteString, node: NewNode): Attributes {
    this.checkWritable(parent);
    return this.handOut(this.tree.create(parent, name, node));
  }

  /** A link from `cas/` is a new lazy file, so that nothing done to it reaches `cas/`. */
  link(id: number, parent: number, name: ByteString, owner: Owner): Attributes {
    this.checkWritable(parent);
    if (!this.cas.has(id)) return this.handOut(this.tree.link(id, parent, name));
    const node = this.cas.node(id);
    if (node.kind === 'folder') throw fsError('EPERM');
    const { mtime } = this.cas.fixedAttributes(id);
    if (node.kind === 'symlink') {
      const content = { kind: 'symlink', target: node.target } as const;
      return this.create(parent, name, { mode: FileType.SYMLINK | 0o777, owner, mtime, content });
    }
    if (node.kind === 'generated') {
      return this.createWith(
        parent,
        name,
        { mode: FileType.FILE | node.permissions, owner, mtime },
        node.bytes,
      );
    }
    const isPinned = this.parts.routes.byKey(node.route).isOnlyCopyHere(node.digest);
    const content = { kind: 'blob', digest: node.digest, route: node.route, isPinned } as const;
    const linked = this.create(parent, name, {
      mode: FileType.FILE | node.permissions,
      owner,
      mtime,
      content,
    });
    // A chunk within another blob can be pinned only once it is stored, which opening it does.
    if (isPinned && !this.parts.blobs.isHere(node))
      this.parts.blobs
        .withBlob(
          node,
          () => this.pathOf(linked.id),
          () => {},
        )
        .catch(() => {});
    return linked;
  }

  unlink(parent: number, name: ByteString): void {
    this.checkWritable(parent);
    this.parts.pool.reserve.freeing(() => this.tree.unlink(parent, name));
  }

  removeFolder(parent: number, name: ByteString): void {
    this.checkWritable(parent);
    this.parts.pool.reserve.freeing(() => this.tree.removeFolder(parent, name));
  }

  rename(from: number, fromName: ByteString, to: number, toName: ByteString, mode: RenameMode): void {
    this.checkWritable(from);
    this.checkWritable(to);
    this.tree.rename(from, fromName, to, toName, mode);
  }

  /** Resolves once the node, and every name in the tree, survives a power cut. */
  async sync(id: number): Promise<void> {
    if (!this.cas.has(id)) await this.parts.contents.sync(id);
  }

  /** That of the disk which takes what is written to the mount. */
  diskSpace(): DiskSpace {
    return this.parts.pool.reserve.space();
  }

  /** A file that no blob backs is copied. A new file has nothing to download, so its writes never wait. */
  private createWith(parent: number, name: ByteString, node: NewNode, bytes: Buffer): Attributes {
    // As one change, so that no crash leaves half a file. A failed one is unlinked, for the reaper to find its bytes.
    const created = this.tree.rows.change(() => {
      const { id, mtime } = this.tree.create(parent, name, node);
      try {
        for (let position = 0; position < bytes.length;) {
          position += this.parts.contents.write(id, bytes.subarray(position), position, false) as number;
        }
      } catch (error) {
        this.tree.unlink(parent, name);
        return StatusError.from(error);
      }
      return this.tree.setAttributes(id, { mtime });
    });
    if (created instanceof StatusError) throw created;
    return this.handOut(created);
  }

  /** The kernel looks a name up before it changes it, so only look-ups and listings need this. */
  private enter(folder: number): Awaitable<void> {
    return this.parts.waits.count(folder, this.parts.folders.expand(folder));
  }

  private *listWritable(folder: number, afterCookie: number): Generator<ListedEntry> {
    for (const { name, cookie, child } of this.tree.rows.list(folder, afterCookie)) {
      yield { name, cookie, attributes: this.handOut(this.tree.get(child)) };
    }
  }

  private *listCas(id: number, entries: Iterable<ListedEntry>, afterCookie: number): Generator<ListedEntry> {
    for (const entry of entries) {
      this.retain(entry.attributes);
      yield entry;
    }
    if (id !== NodeId.ROOT) return;
    let cookie = FIRST_COOKIE;
    for (const [name, top] of WRITABLE_FOLDERS) {
      if (++cookie > afterCookie) yield { name, cookie, attributes: this.handOut(this.tree.get(top)) };
    }
  }

  private digestOf(id: number): Digest | undefined {
    const content = this.cas.has(id) ? this.cas.node(id) : this.tree.get(id).content;
    return 'digest' in content && content.kind !== 'directory' ? content.digest : undefined;
  }

  private attributesOf(inode: Inode): Attributes {
    if (inode.content.kind !== 'pool' || !inode.content.hasHoles) return inode;
    return { ...inode, allocatedBytes: this.parts.pool.allocatedBytes(inode.content.file) };
  }

  private handOut(inode: Inode): Attributes {
    return this.retain(this.attributesOf(inode));
  }

  private retain(attributes: Attributes): Attributes {
    this.parts.kernel.retain(attributes.id);
    return attributes;
  }

  private checkWritable(id: number): void {
    if (this.cas.has(id)) throw fsError('EROFS');
  }
}
