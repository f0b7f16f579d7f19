import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { Code, StatusError, hasCode } from '../../base/status-error.js';
import type { Digest } from '../../reapi/digest.js';
import type { BlobStore } from '../../store/blob-store.js';
import type { Database } from '../../store/database.js';
import { NodeId, isFolder } from '../attributes.js';
import { bytesToText } from '../byte-string.js';
import type { FilePool } from './file-pool.js';
import { type Inode, pinnedDigest, readInode } from './inode.js';
import type { Entry } from './row-changes.js';
import { RowReader, RowWriter } from './row-codec.js';
import type { WritableTree } from './writable-tree.js';

const ROWS_PER_STEP = 512;

export interface TreeCheckParts {
  readonly tree: WritableTree;
  readonly pool: FilePool;
  readonly store: BlobStore;
  readonly database: Database;
}

export interface TreeFinding {
  readonly path: string;
  /** Nothing if it is sound. */
  readonly problem: string | undefined;
}

/** Finds what the tree has lost, while the tree goes on changing. */
export class TreeCheck {
  /** This daemon's pool files have this id or a later one. */
  private readonly firstOwnId: number;

  constructor(private readonly parts: TreeCheckParts) {
    this.firstOwnId = parts.tree.rows.idBounds.first;
  }

  /**
   * At the start: sets aside what a power cut or a damaged journal left without an owner. What could be
   * overwritten moves before this returns, and the rest in the background.
   */
  async recover(journalDirectory: string, signal: AbortSignal): Promise<void> {
    const isJournalDamaged = this.keepJournalRemains(journalDirectory);
    if (!isJournalDamaged && !this.parts.store.mayHaveLostRows) return;
    this.keepFilesOfLostIds();
    for await (const stray of this.strayFiles(true, signal)) void stray;
  }

  /** Sets aside the journal files that the replay could not use, and says whether there were any. */
  private keepJournalRemains(directory: string): boolean {
    const { setAside } = this.parts.store;
    let isAnyKept = false;
    for (const name of readdirSync(directory)) {
      const kind = /^\d+\.(torn|damaged|unreplayed)-\d+$/.exec(name)?.[1];
      if (!kind || !setAside.move(join(directory, name), `journal-${name}`)) continue;
      setAside.report(
        `the journal has ${kind} records, so the latest changes to files may be lost`,
        `journal-${name}`,
      );
      isAnyKept = true;
    }
    return isAnyKept;
  }

  /** The counter has gone back, so new files would take the place of these. Call it before any is made. */
  private keepFilesOfLostIds(): void {
    for (const file of this.parts.pool.files(this.firstOwnId)) this.parts.pool.setStrayAside(file);
  }

  /** Pool files that no inode owns. */
  async *strayFiles(repairs: boolean, signal: AbortSignal): AsyncIterable<TreeFinding> {
    const { pool, tree, database } = this.parts;
    const strays = new Set<number>();
    let listed = 0;
    for (const file of pool.files()) {
      if (file < this.firstOwnId || file >= tree.rows.idBounds.next) strays.add(file);
      if (++listed % ROWS_PER_STEP === 0) await setImmediate(undefined, { signal });
    }
    if (strays.size === 0) return;
    await tree.rows.sync();
    // A pool file only ever passes to a newer inode, so a walk by rising id cannot miss its owner.
    for (let next = 0, isLast = false; !isLast;) {
      await setImmediate(undefined, { signal });
      const start = new RowWriter().id(next).bytes;
      const rows = [...database.table('tree.inodes').getRange({ start, limit: ROWS_PER_STEP })];
      for (const { key, value } of rows) {
        const { id, content } = readInode(new RowReader(value), new RowReader(key).id());
        if (content.kind === 'pool') strays.delete(content.file);
        next = id + 1;
      }
      isLast = rows.length < ROWS_PER_STEP;
    }
    for (const file of strays) {
      signal.throwIfAborted();
      const isOwn = file >= this.firstOwnId && file < tree.rows.idBounds.next;
      // The reaper may have removed it, and then its inode.
      if (isOwn || !pool.has(file)) continue;
      if (repairs) pool.setStrayAside(file);
      yield { path: pool.pathOf(file), problem: 'no file owns these bytes' };
    }
  }

  /** Every name in the tree. A repair removes those whose bytes are lost, and reports each. */
  async *names(
    isDamaged: (digest: Digest) => boolean,
    repairs: boolean,
    signal: AbortSignal,
  ): AsyncIterable<TreeFinding> {
    const { tree } = this.parts;
    const stack: { id: number; cookie: number; path: string }[] = [
      { id: NodeId.SCRATCH, cookie: 0, path: 'scratch' },
      { id: NodeId.OUTPUTS, cookie: 0, path: 'outputs' },
    ];
    for (let folder, steps = 0; (folder = stack.at(-1));) {
      const page: Entry[] = [];
      for (const entry of tree.rows.list(folder.id, folder.cookie)) {
        if (page.push(entry) === ROWS_PER_STEP) break;
      }
      if (page.length === 0) stack.pop();
      for (const entry of page) {
        if (++steps % ROWS_PER_STEP === 0) await setImmediate();
        signal.throwIfAborted();
        folder.cookie = entry.cookie;
        const path = `${folder.path}/${bytesToText(entry.name)}`;
        const { inode, problem } = await this.examine(entry, isDamaged, signal);
        if (tree.rows.entry(folder.id, entry.name)?.child !== entry.child) continue;
        if (problem && repairs) await this.remove(folder.id, entry, inode, `${path} was removed: ${problem}`);
        yield { path, problem };
        if (!inode || !isFolder(inode) || stack.some(({ id }) => id === inode.id)) continue;
        stack.push({ id: inode.id, cookie: 0, path });
        break;
      }
    }
  }

  private async examine(
    { child }: Entry,
    isDamaged: (digest: Digest) => boolean,
    signal: AbortSignal,
  ): Promise<{ inode?: Inode; problem?: string }> {
    const { tree, pool, store } = this.parts;
    let inode: Inode | undefined;
    try {
      inode = tree.rows.peekInode(child);
    } catch (cause) {
      if (!hasCode(cause, Code.DATA_LOSS) && !hasCode(cause, Code.INVALID_ARGUMENT)) throw cause;
      return { problem: `its inode is unreadable (${StatusError.from(cause).message})` };
    }
    if (!inode) return { problem: 'its inode is missing' };
    const pin = pinnedDigest(inode);
    if (pin && !pin.isEmpty && (isDamaged(pin) || !store.contains(pin)))
      return { inode, problem: `its only copy, blob ${pin.toString()}, is lost` };
    if (inode.content.kind !== 'pool') return { inode };
    const problem = await pool.findDamage(inode.content, inode.sizeBytes, signal);
    if (!problem) return { inode };
    // A file that was written or finalized meanwhile was judged by an old row.
    const now = tree.rows.peekInode(child);
    const isSame = now?.content.kind === 'pool' && JSON.stringify(now.ctime) === JSON.stringify(inode.ctime);
    return isSame ? { inode, problem } : { inode };
  }

  private async remove(
    folder: number,
    { name }: Entry,
    inode: Inode | undefined,
    report: string,
  ): Promise<void> {
    const { tree, pool, store } = this.parts;
    const remains = inode?.content.kind === 'pool' ? pool.keepRemains(inode.content.file) : undefined;
    store.setAside.report(report, remains);
    if (inode) await tree.changeBehindKernel(() => tree.remove(folder, name));
    else tree.rows.change((changes) => changes.setEntry(folder, name, null));
  }
}
