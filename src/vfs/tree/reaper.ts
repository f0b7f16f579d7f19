import type { Log } from '../../base/log.js';
import { StatusError } from '../../base/status-error.js';
import { isFolder } from '../attributes.js';
import type { KernelView } from '../kernel-view.js';
import type { FilePool } from './file-pool.js';
import type { WritableTree } from './writable-tree.js';

const DELAY_MS = 250;
const RETRY_MS = 5000;
const BATCH = 512;
const POOL_FILES_PER_RUN = 16 * BATCH;

/**
 * Reclaims inodes that have no name, in the background. The kernel sends no RELEASE, so an inode that it holds
 * may be an open file, and stays until FORGET. Each has a row that says so, which outlives a crash.
 */
export class Reaper {
  private readonly due = new Set<number>();
  private readonly held = new Set<number>();
  /** Once held, and since let go of. Of an inherited node, the kernel's view keeps no such record. */
  private readonly released = new Set<number>();
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | undefined;
  private isStopped = false;

  constructor(
    private readonly tree: WritableTree,
    private readonly pool: FilePool,
    private readonly kernel: KernelView,
    private readonly log: Log,
  ) {
    for (const id of tree.rows.orphanIds()) this.add(id);
  }

  add(id: number): void {
    this.due.add(id);
    this.schedule(DELAY_MS);
  }

  forgotten(id: number): void {
    if (!this.held.delete(id)) return;
    this.released.add(id);
    this.add(id);
  }

  get isIdle(): boolean {
    return this.due.size === 0 && !this.running;
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    clearTimeout(this.timer);
    await this.running;
  }

  private schedule(delayMs: number): void {
    if (this.timer || this.running || this.isStopped) return;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.running = this.run();
    }, delayMs).unref();
  }

  private async run(): Promise<void> {
    let delayMs = DELAY_MS;
    const failed = (cause: unknown): void => {
      this.log.warn(StatusError.from(cause).during('reclaiming deleted files').message);
      delayMs = RETRY_MS;
    };
    try {
      const poolFiles = await this.reapRows().catch((cause: unknown) => {
        failed(cause);
        // Dropping a row takes room in the journal, which only removing pool files may make.
        return this.dueWithPoolFile();
      });
      await this.reapPoolFiles(poolFiles);
    } catch (cause) {
      failed(cause);
    }
    this.running = undefined;
    if (this.due.size > 0) this.schedule(delayMs);
  }

  /** Returns the inodes that own a pool file. They stay due. */
  private async reapRows(): Promise<number[]> {
    const withPoolFile: number[] = [];
    let batch: number[] = [];
    const dropBatch = async (): Promise<void> => {
      this.drop(batch);
      batch = [];
      await this.tree.rows.makeRoom();
    };
    await this.tree.rows.makeRoom().catch(() => {});
    // Emptying a folder adds its children to the set, and this loop reaches them too.
    for (const id of this.due) {
      if (this.isStopped || withPoolFile.length >= POOL_FILES_PER_RUN) break;
      const inode = this.tree.rows.peekInode(id);
      if (inode?.links !== 0) {
        this.due.delete(id);
        continue;
      }
      if (isFolder(inode) && (await this.emptySome(id))) {
        // To the back of the set, behind the children just removed, so that the set stays small.
        this.due.delete(id);
        this.due.add(id);
      } else if (this.isHeld(id)) {
        this.due.delete(id);
        this.held.add(id);
        this.kernel.doubt(id);
      } else if (inode.content.kind === 'pool') {
        withPoolFile.push(id);
      } else if (batch.push(id) >= BATCH) {
        await dropBatch();
      }
    }
    this.drop(batch);
    return withPoolFile;
  }

  private isHeld(id: number): boolean {
    return this.kernel.holds(id) && !this.released.has(id);
  }

  private dueWithPoolFile(): number[] {
    const ids: number[] = [];
    for (const id of this.due) {
      const inode = this.tree.rows.peekInode(id);
      if (inode?.links !== 0 || inode.content.kind !== 'pool' || this.isHeld(id)) continue;
      if (ids.push(id) >= POOL_FILES_PER_RUN) break;
    }
    return ids;
  }

  private async emptySome(folder: number): Promise<boolean> {
    const names: string[] = [];
    for (const { name } of this.tree.rows.list(folder)) {
      if (names.push(name) >= BATCH) break;
    }
    if (names.length === 0) return false;
    await this.tree.changeBehindKernel(() => names.forEach((name) => this.tree.remove(folder, name)));
    await this.tree.rows.makeRoom();
    return true;
  }

  private async reapPoolFiles(ids: readonly number[]): Promise<void> {
    if (ids.length === 0) return;
    // A power cut must not bring back a name whose bytes are gone. On a full disk, though, space comes first.
    await this.tree.rows.sync().catch(() => {});
    const removed: number[] = [];
    let failure: StatusError | undefined;
    for (const id of ids) {
      if (this.isStopped) return;
      const content = this.tree.rows.peekInode(id)?.content;
      try {
        if (content?.kind === 'pool') await this.pool.remove(content.file);
        removed.push(id);
      } catch (cause) {
        // It stays due, and holds up no other.
        failure ??= StatusError.from(cause);
      }
    }
    this.drop(removed);
    if (failure) throw failure;
  }

  private drop(ids: readonly number[]): void {
    this.tree.rows.change((changes) => ids.forEach((id) => changes.inodes.set(id, null)));
    for (const id of ids) {
      this.due.delete(id);
      this.released.delete(id);
    }
  }
}
