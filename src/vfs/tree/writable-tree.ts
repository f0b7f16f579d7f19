import {
  type AttributeChanges,
  FileType,
  ModeBit,
  NodeId,
  type Owner,
  type Timestamp,
  isFolder,
} from '../attributes.js';
import { type ByteString, MAX_NAME_BYTES, bytesToText } from '../byte-string.js';
import type { FileClock } from '../file-clock.js';
import { fsError } from '../fs-error.js';
import type { OwedInvalidations } from '../handover/owed-invalidations.js';
import type { Invalidation, KernelView } from '../kernel-view.js';
import { type Content, type Inode, NO_CONTENT } from './inode.js';
import type { Entry } from './row-changes.js';
import type { TreeRows } from './tree-rows.js';

export interface NewNode {
  /** With the file type. */
  readonly mode: number;
  readonly owner: Owner;
  readonly content?: Content;
  readonly device?: number;
  readonly mtime?: Timestamp;
  readonly buildPathHash?: number;
}

export type RenameMode = 'replace' | 'no-replace' | 'exchange';

export interface WritableTreeOptions {
  readonly rows: TreeRows;
  readonly kernel: KernelView;
  readonly clock: FileClock;
  /** The daemon's user. */
  readonly owner: Owner;
  /** Hears of each inode that has lost its last name. The change may still fail. */
  readonly onOrphan: (id: number) => void;
  /** Aborts before the tree closes. Work in the background must not touch it afterwards. */
  readonly closing: AbortSignal;
}

interface UnseenChange {
  readonly inodes: Map<number, Invalidation>;
  readonly entries: Invalidation[];
  /** Their times are this change's already. */
  readonly touchedFolders: Set<number>;
}

const TOP_FOLDERS = new Map<number, string>([
  [NodeId.OUTPUTS, 'outputs'],
  [NodeId.SCRATCH, 'scratch'],
]);

/** The names and attributes in `outputs/` and `scratch/`, by POSIX's rules. The kernel checks permissions. */
export class WritableTree {
  readonly rows: TreeRows;
  readonly owner: Owner;
  readonly closing: AbortSignal;
  /** Set while the mount can outlive the daemon. */
  owed: OwedInvalidations | undefined;
  /** Hears of a change to a folder's entries, or to a file whose `parent` it is. The change may still fail. */
  onFolderChange: ((id: number) => void) | undefined;
  private readonly kernel: KernelView;
  private readonly clock: FileClock;
  /** While a change is made that the kernel did not ask for: what it must be told. */
  private unseen: UnseenChange | undefined;

  constructor(private readonly options: WritableTreeOptions) {
    ({ rows: this.rows, owner: this.owner, kernel: this.kernel, clock: this.clock } = options);
    this.closing = options.closing;
    for (const id of TOP_FOLDERS.keys()) {
      if (this.rows.inode(id)) continue;
      const folder = this.newInode(id, { mode: FileType.FOLDER | 0o755, owner: this.owner }, NodeId.ROOT);
      this.save(folder);
    }
  }

  get(id: number): Inode {
    const inode = this.rows.inode(id);
    if (!inode) throw fsError('ESTALE');
    return inode;
  }

  lookup(parent: number, name: ByteString): Inode | undefined {
    if (name.length > MAX_NAME_BYTES) throw fsError('ENAMETOOLONG');
    const entry = this.rows.entry(parent, name);
    return entry && this.get(entry.child);
  }

  /** From the mount's root, for messages. */
  pathOf(id: number): string {
    return bytesToText(this.bytePathOf(id));
  }

  bytePathOf(id: number): ByteString {
    const names: ByteString[] = [];
    for (let inode = this.rows.inode(id); inode; inode = this.rows.inode(inode.parent)) {
      const top = TOP_FOLDERS.get(inode.id);
      if (top) return [top, ...names.reverse()].join('/');
      const [entry] = this.rows.list(inode.parent, inode.cookie - 1);
      if (entry?.child !== inode.id) break;
      names.push(entry.name);
    }
    return `(inode ${id})`;
  }

  /**
   * Makes a change that did not come through the mount, as one. It is made at once; the promise resolves when
   * the kernel no longer shows what was there before.
   */
  async changeBehindKernel<T>(edit: () => T): Promise<T> {
    const unseen: UnseenChange = { inodes: new Map(), entries: [], touchedFolders: new Set() };
    this.unseen = unseen;
    let invalidations: Invalidation[] = [];
    let markDelivered: (() => void) | undefined;
    let result: T;
    try {
      result = this.rows.change(() => {
        const edited = edit();
        invalidations = [...unseen.entries, ...unseen.inodes.values()];
        if (invalidations.length > 0) markDelivered = this.owed?.add(invalidations);
        return edited;
      });
    } catch (error) {
      markDelivered?.();
      throw error;
    } finally {
      this.unseen = undefined;
    }
    await this.kernel.invalidate(invalidations);
    markDelivered?.();
    return result;
  }

  save(inode: Inode): Inode {
    this.rows.change((changes) => changes.inodes.set(inode.id, inode));
    if (!isFolder(inode)) this.onFolderChange?.(inode.parent);
    if (this.unseen && this.kernel.holds(inode.id)) {
      // Never a file's pages: behind a pending READ, that would wait for a download.
      this.unseen.inodes.set(inode.id, { kind: isFolder(inode) ? 'contents' : 'attributes', id: inode.id });
    }
    return inode;
  }

  create(parentId: number, name: ByteString, node: NewNode): Inode {
    return this.rows.change(() => {
      const parent = this.vacancy(parentId, name);
      let inode = this.newInode(this.rows.allocateId(), node, parentId);
      if (parent.mode & ModeBit.SET_GID) {
        inode = { ...inode, gid: parent.gid, mode: inode.mode | (isFolder(inode) ? ModeBit.SET_GID : 0) };
      }
      this.setEntry(parentId, name, { name, child: inode.id, cookie: inode.cookie }, isFolder(inode) ? 1 : 0);
      return this.save(inode);
    });
  }

  /** An inode with no name, to own a pool file that is being filled or thrown away. The caller reclaims it. */
  createNameless(content: Content): Inode {
    const node = { mode: FileType.FILE, owner: this.owner, content };
    return this.save({ ...this.newInode(this.rows.allocateId(), node, 0), links: 0 });
  }

  link(id: number, parentId: number, name: ByteString): Inode {
    return this.rows.change(() => {
      const inode = this.get(id);
      if (isFolder(inode)) throw fsError('EPERM');
      if (inode.links === 0) throw fsError('ENOENT');
      this.vacancy(parentId, name);
      return this.attach({ ...inode, links: inode.links + 1 }, parentId, name);
    });
  }

  unlink(parentId: number, name: ByteString): void {
    if (isFolder(this.existing(parentId, name))) throw fsError('EISDIR');
    this.remove(parentId, name);
  }

  removeFolder(parentId: number, name: ByteString): void {
    this.checkEmptyFolder(this.existing(parentId, name));
    this.remove(parentId, name);
  }

  /** Removes whatever has this name, at once. What is inside a folder is reclaimed later. */
  remove(parentId: number, name: ByteString): void {
    this.rows.change(() => {
      const inode = this.lookup(parentId, name);
      if (!inode) return;
      this.detach(inode, parentId, name);
      const links = isFolder(inode) ? 0 : inode.links - 1;
      this.save({ ...inode, links, ctime: this.clock.now() });
      if (links === 0) this.options.onOrphan(inode.id);
    });
  }

  rename(fromId: number, fromName: ByteString, toId: number, toName: ByteString, mode: RenameMode): void {
    this.rows.change(() => {
      const source = this.existing(fromId, fromName);
      this.liveFolder(toId);
      const target = mode === 'exchange' ? this.existing(toId, toName) : this.lookup(toId, toName);
      if (target && mode === 'no-replace') throw fsError('EEXIST');
      if (target?.id === source.id) return;
      this.checkNotInside(toId, source);

      if (target && mode === 'exchange') {
        this.checkNotInside(fromId, target);
        this.detach(target, toId, toName);
      } else if (target) {
        if (isFolder(source)) this.checkEmptyFolder(target);
        else if (isFolder(target)) throw fsError('EISDIR');
        this.remove(toId, toName);
      }
      this.detach(source, fromId, fromName);
      this.attach(source, toId, toName);
      if (target && mode === 'exchange') this.attach(target, fromId, fromName);
    });
  }

  /** All but the size, which belongs to the file's contents. */
  setAttributes(id: number, changes: AttributeChanges): Inode {
    const inode = this.get(id);
    const now = this.clock.now();
    const time = (value: Timestamp | 'now'): Timestamp => (value === 'now' ? now : value);
    const mode = changes.dropPrivileges && !isFolder(inode) ? withoutPrivileges(inode.mode) : inode.mode;
    return this.save({
      ...inode,
      mode: changes.mode === undefined ? mode : (mode & FileType.MASK) | (changes.mode & ModeBit.PERMISSIONS),
      uid: changes.uid ?? inode.uid,
      gid: changes.gid ?? inode.gid,
      atime: time(changes.atime ?? inode.atime),
      mtime: time(changes.mtime ?? inode.mtime),
      ctime: now,
    });
  }

  private newInode(id: number, node: NewNode, parent: number): Inode {
    const now = this.clock.now();
    const content = node.content ?? NO_CONTENT;
    let sizeBytes = 0;
    if (content.kind === 'blob') sizeBytes = content.digest.sizeBytes;
    if (content.kind === 'symlink') sizeBytes = content.target.length;
    // In the order of readInode's fields, so that all inodes share one shape.
    return {
      id,
      mode: node.mode,
      // One link on a folder tells `find` that subfolders are not counted.
      links: isFolder(node) && content.kind !== 'directory' ? 2 : 1,
      uid: node.owner.uid,
      gid: node.owner.gid,
      device: node.device ?? 0,
      sizeBytes,
      parent,
      cookie: id,
      buildPathHash: node.buildPathHash ?? 0,
      atime: node.mtime ?? now,
      mtime: node.mtime ?? now,
      ctime: now,
      content,
    };
  }

  private attach(inode: Inode, parent: number, name: ByteString): Inode {
    // A link leaves the old folder's entry, but that folder hears no more of the file.
    this.onFolderChange?.(inode.parent);
    const cookie = this.rows.allocateId();
    this.setEntry(parent, name, { name, child: inode.id, cookie }, isFolder(inode) ? 1 : 0);
    return this.save({ ...inode, parent, cookie, ctime: this.clock.now() });
  }

  private detach(inode: Inode, parent: number, name: ByteString): void {
    this.setEntry(parent, name, null, isFolder(inode) ? -1 : 0);
  }

  private setEntry(parentId: number, name: ByteString, entry: Entry | null, subfolders: number): void {
    this.rows.change((changes) => changes.setEntry(parentId, name, entry));
    this.onFolderChange?.(parentId);
    // An addition counts too: the kernel may remember that the name was absent.
    if (this.kernel.holds(parentId)) this.unseen?.entries.push({ kind: 'entry', parent: parentId, name });
    if (subfolders === 0 && this.unseen?.touchedFolders.has(parentId)) return;
    this.unseen?.touchedFolders.add(parentId);

    const parent = this.get(parentId);
    const now = this.clock.now();
    this.save({
      ...parent,
      links: parent.links < 2 ? parent.links : parent.links + subfolders,
      mtime: now,
      ctime: now,
    });
  }

  private existing(parent: number, name: ByteString): Inode {
    const inode = this.lookup(parent, name);
    if (!inode) throw fsError('ENOENT');
    return inode;
  }

  private liveFolder(id: number): Inode {
    const folder = this.get(id);
    if (!isFolder(folder)) throw fsError('ENOTDIR');
    if (folder.links === 0) throw fsError('ENOENT');
    return folder;
  }

  private vacancy(parent: number, name: ByteString): Inode {
    const folder = this.liveFolder(parent);
    if (this.lookup(parent, name)) throw fsError('EEXIST');
    return folder;
  }

  private checkEmptyFolder(inode: Inode): void {
    if (!isFolder(inode)) throw fsError('ENOTDIR');
    const isUnfilled = inode.content.kind === 'directory' && !inode.content.digest.isEmpty;
    if (isUnfilled || !this.rows.list(inode.id).next().done) throw fsError('ENOTEMPTY');
  }

  private checkNotInside(folderId: number, moved: Inode): void {
    if (!isFolder(moved)) return;
    for (let inode = this.rows.inode(folderId); inode; inode = this.rows.inode(inode.parent)) {
      if (inode.id === moved.id) throw fsError('EINVAL');
    }
  }
}

/** Without group execute, set-group-ID grants nothing, and Linux leaves it. */
export function withoutPrivileges(mode: number): number {
  return mode & ~(ModeBit.SET_UID | (mode & ModeBit.GROUP_EXECUTE ? ModeBit.SET_GID : 0));
}
