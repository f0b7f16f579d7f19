import {
  type Attributes,
  type Awaitable,
  FileType,
  type ListedEntry,
  NodeId,
  type Owner,
  type Timestamp,
  andThen,
} from '../attributes.js';
import { type ByteString, bytesToText } from '../byte-string.js';
import { fsError } from '../fs-error.js';
import { type CasEntry, type CasFolder, type CasNode, fixedEntries } from './cas-node.js';

/** Blobs have no age. 2000-01-01, since some tools mistrust a time of zero. */
const NO_TIME: Timestamp = { seconds: 946_684_800, nanos: 0 };

/** What it takes to find a node again. */
export interface CasNodeRecord {
  readonly id: number;
  readonly parent: number;
  readonly name: ByteString;
  readonly revision: string | undefined;
}

/** Keeps the held nodes for a later daemon. */
export interface CasNodeRecorder {
  add(record: CasNodeRecord): void;
  /** Called before the kernel hears of those that were added. */
  flush(heldCount: number, held: () => Iterable<CasNodeRecord>): void;
}

interface Held {
  readonly id: number;
  /** Nothing while it is dormant: an earlier daemon handed it out, and we have yet to look it up. */
  node: CasNode | undefined;
  readonly revision: string | undefined;
  readonly parent: Held | undefined;
  readonly name: ByteString;
  children: Map<ByteString, Held> | undefined;
}

/** The read-only nodes that the kernel holds: the mount's root, and `cas/`. */
export class CasTree {
  recorder: CasNodeRecorder | undefined;
  private readonly held = new Map<number, Held>();

  constructor(
    cas: CasFolder,
    private readonly owner: Owner,
    private readonly allocateId: () => number,
  ) {
    const node: CasFolder = {
      kind: 'folder',
      lookup: (name) => (name === 'cas' ? cas : undefined),
      list: () => fixedEntries(['cas'], () => cas),
    };
    this.held.set(NodeId.ROOT, {
      id: NodeId.ROOT,
      node,
      revision: undefined,
      parent: undefined,
      name: '',
      children: undefined,
    });
  }

  has(id: number): boolean {
    return this.held.has(id);
  }

  node(id: number): CasNode {
    return nodeOf(this.get(id));
  }

  inherit({ id, parent: parentId, name, revision }: CasNodeRecord): void {
    const parent = this.held.get(parentId);
    if (parent) this.add({ id, node: undefined, revision, parent, name, children: undefined }, parent);
  }

  /** Makes a dormant node usable. ESTALE if its name has come to mean another. */
  revive(id: number): Awaitable<void> {
    const held = this.held.get(id);
    if (!held?.parent || held.node) return;
    const parentId = held.parent.id;
    const found = andThen(this.revive(parentId), () =>
      this.folder(parentId)[1].lookup(held.name, () => this.pathOf(parentId)),
    );
    return andThen(found, (node) => {
      if (!node || node.revision !== held.revision) throw fsError('ESTALE');
      held.node ??= node;
    });
  }

  /** For a recorder that is new. */
  recordAll(): void {
    for (const record of this.records()) this.recorder?.add(record);
    this.flushRecords();
  }

  parentOf(id: number): number {
    return this.get(id).parent?.id ?? NodeId.ROOT;
  }

  nameOf(id: number): ByteString {
    return this.get(id).name;
  }

  pathOf(id: number): string {
    const names: ByteString[] = [];
    for (let held = this.held.get(id); held?.parent; held = held.parent) names.push(held.name);
    return bytesToText(names.reverse().join('/'));
  }

  /** Those of a file or symlink, which never need a download. */
  fixedAttributes(id: number): Attributes {
    return this.attributesOf(this.get(id));
  }

  getAttributes(id: number): Awaitable<Attributes> {
    const held = this.get(id);
    const node = nodeOf(held);
    const loading = node.kind === 'folder' ? node.loadAttributes?.(() => this.pathOf(id)) : undefined;
    return andThen(loading, () => this.attributesOf(held));
  }

  /** The caller must tell the kernel of the node, which stays until `forget`. */
  lookup(parentId: number, name: ByteString): Awaitable<Attributes | undefined> {
    const [parent, folder] = this.folder(parentId);
    const found = lastingChild(parent, name) ?? folder.lookup(name, () => this.pathOf(parentId));
    return andThen(found, (node) => {
      if (!node) return undefined;
      // A driver that goes by paths answers `stat` with a look-up alone.
      const path = (): string => `${this.pathOf(parentId)}/${bytesToText(name)}`;
      const loading = node.kind === 'folder' ? node.loadAttributes?.(path) : undefined;
      return andThen(loading, () => {
        const held = this.hold(parent, name, node);
        this.flushRecords();
        return this.attributesOf(held);
      });
    });
  }

  /** Cookies count up from `firstCookie`. Each entry that is taken from the result is held, as by `lookup`. */
  list(id: number, afterCookie: number, firstCookie: number): Awaitable<Iterable<ListedEntry>> {
    const [parent, folder] = this.folder(id);
    const entries = folder.list(() => this.pathOf(id));
    return andThen(entries, (all) => this.listFrom(parent, all, afterCookie, firstCookie));
  }

  forget(id: number): void {
    const held = this.held.get(id);
    if (!held?.parent) return;
    this.held.delete(id);
    if (held.parent.children?.get(held.name) === held) held.parent.children.delete(held.name);
  }

  private *listFrom(
    parent: Held,
    entries: readonly CasEntry[],
    afterCookie: number,
    firstCookie: number,
  ): Generator<ListedEntry> {
    try {
      for (let index = indexAfter(entries, afterCookie - firstCookie); ; index++) {
        const entry = entries[index];
        if (!entry) return;
        const { name, position } = entry;
        const node = lastingChild(parent, name) ?? entry.node();
        if (!node) continue;
        yield {
          name,
          cookie: firstCookie + position,
          attributes: this.attributesOf(this.hold(parent, name, node)),
        };
      }
    } finally {
      this.flushRecords();
    }
  }

  /** A node that another has replaced stays for whoever has it open. */
  private hold(parent: Held, name: ByteString, node: CasNode): Held {
    const { revision } = node;
    const known = parent.children?.get(name);
    if (known && known.revision === revision) {
      known.node ??= node;
      return known;
    }
    const id = this.allocateId();
    this.recorder?.add({ id, parent: parent.id, name, revision });
    return this.add({ id, node, revision, parent, name, children: undefined }, parent);
  }

  private add(held: Held, parent: Held): Held {
    (parent.children ??= new Map()).set(held.name, held);
    this.held.set(held.id, held);
    return held;
  }

  private flushRecords(): void {
    this.recorder?.flush(this.held.size, () => this.records());
  }

  private *records(): Generator<CasNodeRecord> {
    for (const { id, parent, name, revision } of this.held.values()) {
      if (parent) yield { id, parent: parent.id, name, revision };
    }
  }

  private attributesOf(held: Held): Attributes {
    const { id } = held;
    const node = nodeOf(held);
    // Folders say 0755, although they refuse changes, so that a copy of one is writable.
    let mode: number = FileType.FOLDER | 0o755;
    let sizeBytes = 0;
    if (node.kind === 'file') [mode, sizeBytes] = [FileType.FILE | node.permissions, node.digest.sizeBytes];
    if (node.kind === 'generated') [mode, sizeBytes] = [FileType.FILE | node.permissions, node.bytes.length];
    if (node.kind === 'symlink') [mode, sizeBytes] = [FileType.SYMLINK | 0o777, node.target.length];
    const time = node.mtime ?? NO_TIME;
    const isVolatile = node.kind === 'folder' && node.loadAttributes !== undefined;
    const isShortLived = node.revision !== undefined || (node.kind === 'folder' && !!node.isChanging);
    const { uid, gid } = this.owner;
    // One link on a folder tells `find` that subfolders are not counted.
    return {
      id,
      mode,
      links: 1,
      uid,
      gid,
      device: 0,
      sizeBytes,
      atime: time,
      mtime: time,
      ctime: time,
      isVolatile,
      isShortLived,
    };
  }

  private get(id: number): Held {
    const held = this.held.get(id);
    if (!held) throw fsError('ESTALE');
    return held;
  }

  private folder(id: number): [Held, CasFolder] {
    const held = this.get(id);
    const node = nodeOf(held);
    if (node.kind !== 'folder') throw fsError('ENOTDIR');
    return [held, node];
  }
}

function nodeOf({ node }: Held): CasNode {
  if (!node) throw fsError('ESTALE');
  return node;
}

/** The index of the first entry past a position. */
function indexAfter(entries: readonly CasEntry[], position: number): number {
  let [low, high] = [0, entries.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((entries[middle]?.position ?? Infinity) > position) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** The node that is held under a name, unless the name may have come to mean another. */
function lastingChild(parent: Held, name: ByteString): CasNode | undefined {
  const node = parent.children?.get(name)?.node;
  return node?.revision === undefined ? node : undefined;
}
