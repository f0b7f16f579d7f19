import type { Clock } from '../base/clock.js';
import type { RouteBlobs } from '../cache/route.js';
import type { DigestFunction } from '../reapi/digest-function.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import type { Build } from './build.js';
import type { WalkGuide } from './walk-files.js';

/** About 10 MiB. Folders beyond it are checked each time. */
const MAX_FOLDERS = 65_536;

interface CheckedFolder {
  readonly pass: CheckPass;
  readonly subfolders: number[];
  /** When the first of its files needs another look. */
  goodUntilMs: number;
}

/**
 * The folders that a check found in order and that have not changed since, so that the next build's check costs
 * what changed and not the whole output path. It never vouches for a file longer than the existence cache does.
 */
export class CheckedFolders {
  private readonly folders = new Map<number, CheckedFolder>();

  constructor(
    tree: WritableTree,
    private readonly clock: Clock,
  ) {
    tree.onFolderChange = (id): void => void this.folders.delete(id);
  }

  startPass(build: Build): CheckPass {
    const nowMs = this.clock.nowMs();
    if (this.folders.size >= MAX_FOLDERS) {
      // Nothing else drops the record of a folder that is gone.
      for (const [id, { goodUntilMs }] of this.folders) {
        if (goodUntilMs <= nowMs || goodUntilMs === Infinity) this.folders.delete(id);
      }
    }
    return new CheckPass(this.folders, build, nowMs);
  }
}

/** One walk over an output path. What it learns counts only once it is complete. */
export class CheckPass implements WalkGuide {
  private isComplete = false;
  /** A reload that changes the cluster gives its route new blobs. */
  private readonly blobs: RouteBlobs;
  private readonly fn: DigestFunction;
  private readonly lossAtMs: number | undefined;

  constructor(
    private readonly folders: Map<number, CheckedFolder>,
    { route, fn }: Build,
    readonly startedAtMs: number,
  ) {
    this.blobs = route.blobs;
    this.fn = fn;
    this.lossAtMs = this.blobs.lastLossAtMs?.();
  }

  /** A loss voids what the existence cache said before it. */
  get hasSeenLoss(): boolean {
    return this.blobs.lastLossAtMs?.() !== this.lossAtMs;
  }

  enter(id: number): readonly number[] | undefined {
    const known = this.folders.get(id);
    if (known && known.goodUntilMs > this.startedAtMs && this.trusts(known.pass)) return known.subfolders;
    if (known || this.folders.size < MAX_FOLDERS)
      this.folders.set(id, { pass: this, subfolders: [], goodUntilMs: Infinity });
    return undefined;
  }

  foundSubfolder(parent: number, id: number): void {
    const folder = this.folders.get(parent);
    if (folder?.pass === this) folder.subfolders.push(id);
  }

  /** A file of this folder needs another look from that time on. */
  limit(id: number, untilMs: number): void {
    const folder = this.folders.get(id);
    if (folder?.pass === this) folder.goodUntilMs = Math.min(folder.goodUntilMs, untilMs);
  }

  complete(): void {
    this.isComplete = true;
  }

  private trusts(earlier: CheckPass): boolean {
    const isAlike = earlier.blobs === this.blobs && earlier.fn === this.fn;
    const wasClockSetBack = earlier.startedAtMs > this.startedAtMs;
    return earlier.isComplete && isAlike && earlier.lossAtMs === this.lossAtMs && !wasClockSetBack;
  }
}
