import { NodeId, isFolder } from '../vfs/attributes.js';
import { type ByteString, MAX_NAME_BYTES, textToBytes } from '../vfs/byte-string.js';
import type { Inode } from '../vfs/tree/inode.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import { decodeBazelPath } from './artifact-path.js';
import type { OutputPathRecord } from './output-path-records.js';

const MAX_SYMLINKS = 40;

export type Resolution =
  | {
      readonly kind: 'found';
      readonly inode: Inode;
      readonly names: readonly ByteString[];
      /** It, or a folder or symlink on the way to it, was put there between the last build and this one. */
      readonly arrivedBetweenBuilds: boolean;
    }
  | { readonly kind: 'absent' }
  /** It leads out of the output path, or round a loop. Only the client can tell what is there. */
  | { readonly kind: 'unresolvable' };

interface Step {
  readonly name: ByteString;
  readonly parent: number;
  readonly cookie: number;
  readonly inode: Inode;
}

const ABSENT: Resolution = { kind: 'absent' };
const UNRESOLVABLE: Resolution = { kind: 'unresolvable' };

const components = (path: ByteString): ByteString[] =>
  path.split('/').filter((name) => name !== '' && name !== '.');

/**
 * Resolves paths in an output path as `lstat` would for the client: every symlink is followed but the last.
 * It remembers folders, so it is good for one synchronous run of look-ups.
 */
export class PathResolver {
  private readonly root: Inode | undefined;
  /** The folders of the path before, which the next mostly shares. */
  private readonly recent: Step[] = [];

  constructor(
    private readonly tree: WritableTree,
    private readonly record: OutputPathRecord,
  ) {
    this.root = tree.lookup(NodeId.OUTPUTS, textToBytes(record.id));
  }

  resolve(path: readonly ByteString[]): Resolution {
    if (!this.root || !isFolder(this.root)) return ABSENT;
    const inodes: Inode[] = [];
    const names: ByteString[] = [];
    const ahead = path.toReversed();
    const [lastEndId, startId] = this.record.idsBetweenBuilds ?? [0, 0];
    let arrivedBetweenBuilds = false;
    let symlinks = 0;

    for (let name = ahead.pop(); name !== undefined; name = ahead.pop()) {
      const parent = inodes.at(-1) ?? this.root;
      if (!isFolder(parent)) return ABSENT;
      if (parent.content.kind === 'directory') return UNRESOLVABLE;
      if (name === '..') {
        if (!inodes.pop()) return UNRESOLVABLE;
        names.pop();
        continue;
      }
      const step = this.lookup(parent.id, name, names.length);
      if (!step) return ABSENT;
      const { inode, cookie } = step;
      // What this build has made is the build's own, in whichever folder it stands.
      if (cookie > lastEndId) arrivedBetweenBuilds = cookie < startId;
      if (inode.content.kind !== 'symlink' || ahead.length === 0) {
        inodes.push(inode);
        names.push(name);
        continue;
      }

      if (++symlinks > MAX_SYMLINKS) return UNRESOLVABLE;
      ahead.push(...components(inode.content.target).reverse());
      if (inode.content.target.startsWith('/')) {
        if (!this.enterFromOutside(ahead)) return UNRESOLVABLE;
        inodes.length = names.length = 0;
      }
    }
    return { kind: 'found', inode: inodes.at(-1) ?? this.root, names, arrivedBetweenBuilds };
  }

  private lookup(parent: number, name: ByteString, depth: number): Step | undefined {
    const recent = this.recent[depth];
    if (recent?.parent === parent && recent.name === name) return recent;
    const entry = name.length > MAX_NAME_BYTES ? undefined : this.tree.rows.entry(parent, name);
    const inode = entry && this.tree.rows.peekInode(entry.child);
    if (!entry || !inode) return undefined;
    const step = { name, parent, cookie: entry.cookie, inode };
    this.recent[depth] = step;
    return step;
  }

  /** Turns an absolute path, last component first, into one from the output path's root if it leads there. */
  private enterFromOutside(ahead: ByteString[]): boolean {
    const { prefix, id, aliases } = this.record;
    for (const [alias, inside] of [[`${prefix}/${id}`, '.'], ...Object.entries(aliases)] as const) {
      const outside = components(decodeBazelPath(alias));
      if (!outside.every((name, index) => ahead[ahead.length - 1 - index] === name)) continue;
      ahead.length -= outside.length;
      ahead.push(...components(decodeBazelPath(inside)).reverse());
      return true;
    }
    return false;
  }
}
