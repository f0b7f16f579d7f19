import { untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError, unavailable } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { BlobStore } from '../store/blob-store.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import { BlobRestorer } from './blob-restorer.js';
import type { Build } from './build.js';
import type { CheckPass, CheckedFolders } from './checked-folders.js';
import { type LazyFile, isLazy, stillThere } from './lazy-file.js';
import { type WalkedFile, walkFiles } from './walk-files.js';

const FILES_PER_BATCH = 2048;
const BATCHES_IN_FLIGHT = 8;
/** For each question, so that a large output path on a cluster that answers is checked to its end. */
const ANSWER_WITHIN_MS = 20_000;
/** An action whose input is still on its way puts it back itself, so the build need not wait for all. */
const WAIT_FOR_UPLOADS_MS = 2000;
/** A cluster that keeps losing blobs must not keep the build from starting. */
const MAX_PASSES = 3;
const AT_THE_NEXT_CHECK = -Infinity;

/**
 * Before a build, makes sure that every lazy file of its output path can be read. What the cluster lacks and we
 * hold is pinned, and uploaded again. A file that nobody has is removed, so that Bazel builds it again.
 * A cluster that is offline for long counts as having nothing that is not here.
 */
export class BlobCheck {
  private removed = 0;
  private hasUploads = false;
  private readonly isOffline: boolean;
  private failure: StatusError | undefined;
  /** Ends the questions in flight once one has failed. */
  private readonly givingUp = new AbortController();

  constructor(
    private readonly tree: WritableTree,
    private readonly store: BlobStore,
    private readonly checked: CheckedFolders,
    private readonly build: Build,
    private readonly log: Log,
  ) {
    this.isOffline = build.route.blobs.isOfflineForLong?.() ?? false;
  }

  async run(rootId: number, call: Call): Promise<void> {
    for (let count = 0; count < MAX_PASSES && !this.failure; count++) {
      const pass = this.checked.startPass(this.build);
      await this.checkAll(rootId, pass, call);
      if (!pass.hasSeenLoss) break;
    }
    call.signal.throwIfAborted();

    const outputPath = this.build.record.id;
    const what = this.isOffline ? 'outputs that only an offline cluster has' : 'lost outputs';
    if (this.removed > 0)
      this.log.info({ outputPath, files: this.removed }, `removed ${what}, to be built again`);
    if (this.failure)
      this.log.warn({ outputPath, cause: this.failure.message }, 'cannot check the outputs; they stay');
    else if (this.hasUploads) await this.startUploads(rootId, call);
  }

  private async checkAll(rootId: number, pass: CheckPass, call: Call): Promise<void> {
    const inFlight: Promise<void>[] = [];
    const doubted: WalkedFile[] = [];
    const checkDoubted = (): Promise<void> =>
      this.check(doubted.splice(0), pass, call).catch((error: unknown) => this.giveUp(error));
    for await (const files of walkFiles(this.tree, rootId, this.isOffline ? undefined : pass)) {
      if (call.signal.aborted) this.giveUp(call.signal.reason);
      if (this.failure) break;
      for (const file of files) if (!this.isVouchedFor(file, pass)) doubted.push(file);
      if (doubted.length >= FILES_PER_BATCH) inFlight.push(checkDoubted());
      if (inFlight.length >= BATCHES_IN_FLIGHT) await inFlight.shift();
    }
    if (doubted.length > 0 && !this.failure) inFlight.push(checkDoubted());
    await Promise.all(inFlight);
    if (!this.failure) pass.complete();
  }

  /** Whether a file can stay as it is without a question to anyone. If so, its folder learns for how long. */
  private isVouchedFor(file: WalkedFile, pass: CheckPass): boolean {
    const untilMs = this.goodUntilMs(file);
    if (untilMs <= pass.startedAtMs) return false;
    pass.limit(file.parent, untilMs);
    return true;
  }

  private goodUntilMs({ parent, inode }: WalkedFile): number {
    const { route, fn } = this.build;
    const { content } = inode;
    // A folder does not hear of changes to a file that was last named in another, nor to a lazy folder.
    if (this.isOffline || inode.parent !== parent || content.kind === 'directory') return AT_THE_NEXT_CHECK;
    if (content.kind !== 'blob') return Infinity;
    if (content.digest.fn !== fn) return AT_THE_NEXT_CHECK;
    if (content.digest.isEmpty) return Infinity;
    if (content.isPinned || content.route !== route.key) return AT_THE_NEXT_CHECK;
    return route.blobs.knownUpstreamUntilMs?.(content.digest) ?? AT_THE_NEXT_CHECK;
  }

  private async check(batch: readonly WalkedFile[], pass: CheckPass, call: Call): Promise<void> {
    const { route, fn } = this.build;
    const foreign: LazyFile[] = [];
    const onlyHere: LazyFile[] = [];
    const doubtful: LazyFile[] = [];
    for (const file of batch) {
      if (!isLazy(file)) continue;
      const { digest, isPinned } = file.inode.content;
      if (digest.fn !== fn) foreign.push(file);
      else if (digest.isEmpty) continue;
      else if (isPinned && route.isOnlyCopyHere(digest) && this.store.has(digest)) onlyHere.push(file);
      else doubtful.push(file);
    }

    const missing = await this.findMissing(doubtful, call);
    for (const file of batch) pass.limit(file.parent, this.goodUntilMs(file));
    // A blob that was just read may still be on its way to the disk.
    if (missing.size > 0) await this.store.settled();
    this.tree.closing.throwIfAborted();
    await this.tree.changeBehindKernel(() => {
      // Bazel would download these only to hash them anew.
      for (const file of foreign) this.remove(file);
      for (const file of onlyHere) this.keep(file, true);
      for (const file of doubtful) {
        const { digest } = file.inode.content;
        if (missing.size === 0 || !missing.has(digest.key)) {
          this.keep(file, false);
        } else if (!this.store.has(digest)) {
          this.remove(file);
        } else if (this.isOffline) {
          // Its own cluster presumably has it still. Of another route's blob, this one knows nothing.
          const { isPinned, route: routeKey } = file.inode.content;
          this.keep(file, isPinned || routeKey !== route.key);
        } else {
          this.keep(file, true);
          this.hasUploads ||= !route.isOnlyCopyHere(digest);
        }
      }
    });
    await this.tree.rows.makeRoom();
  }

  /** The keys of the blobs that the cluster lacks. */
  private async findMissing(files: readonly LazyFile[], call: Call): Promise<Set<string>> {
    if (files.length === 0) return new Set();
    const digests = files.map(({ inode }) => inode.content.digest);
    if (this.isOffline) return new Set(digests.map(({ key }) => key));
    const signal = AbortSignal.any([call.signal, this.givingUp.signal]);
    const timer = setTimeout(() => {
      this.giveUp(unavailable(`the cluster gave no answer in ${ANSWER_WITHIN_MS / 1000} s`));
    }, ANSWER_WITHIN_MS);
    try {
      const answer = this.build.route.blobs.findMissingUpstream(digests, { ...call, signal });
      return new Set((await untilAborted(answer, signal)).map(({ key }) => key));
    } finally {
      clearTimeout(timer);
    }
  }

  private giveUp(cause: unknown): void {
    this.failure ??= StatusError.from(cause);
    this.givingUp.abort(this.failure);
  }

  private async startUploads(rootId: number, call: Call): Promise<void> {
    const uploads = BlobRestorer.of(this.tree, this.log).restore(rootId, this.build.route);
    let timer: NodeJS.Timeout | undefined;
    const waited = new Promise((resolve) => (timer = setTimeout(resolve, WAIT_FOR_UPLOADS_MS)));
    await untilAborted(Promise.race([uploads, waited]), call.signal).finally(() => clearTimeout(timer));
  }

  /** From now on the file is read through this build's route. */
  private keep(file: LazyFile, isPinned: boolean): void {
    const { content } = file.inode;
    const route = this.build.route.key;
    if (content.route === route && content.isPinned === isPinned) return;
    const inode = stillThere(this.tree, file);
    if (inode) this.tree.save({ ...inode, content: { ...content, route, isPinned } });
  }

  private remove(file: LazyFile): void {
    if (!stillThere(this.tree, file)) return;
    this.tree.remove(file.parent, file.name);
    this.removed++;
  }
}
