import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { BlobStore } from '../store/blob-store.js';
import type { BlobContent } from '../vfs/tree/inode.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import { type Build, contentOn } from './build.js';
import { type WalkedFile, walkFiles } from './walk-files.js';

const BATCHES_IN_FLIGHT = 8;

interface LazyFile extends WalkedFile {
  readonly content: BlobContent;
}

/**
 * Before a build, makes sure that every lazy file of its output path can be read. A file that nobody has is
 * removed, so that Bazel builds it again.
 */
export class BlobCheck {
  private removed = 0;
  private failure: StatusError | undefined;

  constructor(
    private readonly tree: WritableTree,
    private readonly store: BlobStore,
    private readonly build: Build,
    private readonly log: Log,
  ) {}

  async run(rootId: number, call: Call): Promise<void> {
    const inFlight: Promise<void>[] = [];
    for await (const batch of walkFiles(this.tree, rootId)) {
      inFlight.push(
        this.check(batch, call).catch((error: unknown) => void (this.failure ??= StatusError.from(error))),
      );
      if (inFlight.length >= BATCHES_IN_FLIGHT) await inFlight.shift();
      if (this.failure) break;
    }
    await Promise.all(inFlight);
    call.signal.throwIfAborted();

    const outputPath = this.build.record.id;
    if (this.removed > 0)
      this.log.info({ outputPath, files: this.removed }, 'removed lost outputs, to be built again');
    if (this.failure)
      this.log.warn({ outputPath, cause: this.failure.message }, 'cannot check the outputs; they stay');
  }

  private async check(batch: readonly WalkedFile[], call: Call): Promise<void> {
    const { route, fn } = this.build;
    const foreign: LazyFile[] = [];
    const doubtful: LazyFile[] = [];
    for (const file of batch) {
      const { content } = file.inode;
      if (content.kind !== 'blob') continue;
      if (content.digest.fn !== fn) foreign.push({ ...file, content });
      else if (content.digest.isEmpty || (content.isPinned && this.store.has(content.digest))) continue;
      else doubtful.push({ ...file, content });
    }

    const digests = doubtful.map(({ content }) => content.digest);
    const missing = new Set(
      (digests.length > 0 ? await route.blobs.findMissing(digests, call) : []).map(({ key }) => key),
    );
    await this.tree.changeBehindKernel(() => {
      // Bazel would download these only to hash them anew.
      for (const file of foreign) this.settle(file, undefined);
      for (const file of doubtful) {
        const { digest } = file.content;
        if (missing.size === 0 || !missing.has(digest.key)) this.settle(file, contentOn(route, digest));
        else
          this.settle(
            file,
            this.store.has(digest) ? { ...contentOn(route, digest), isPinned: true } : undefined,
          );
      }
    });
    await this.tree.rows.makeRoom();
  }

  /** Gives the file its new content, or removes it, unless someone has changed it meanwhile. */
  private settle(
    { parent, name, inode: { id }, content: old }: LazyFile,
    content: BlobContent | undefined,
  ): void {
    if (content?.route === old.route && content.isPinned === old.isPinned) return;
    const inode = this.tree.lookup(parent, name);
    if (inode?.id !== id || inode.content.kind !== 'blob') return;
    if (content) {
      this.tree.save({ ...inode, content });
    } else {
      this.tree.remove(parent, name);
      this.removed++;
    }
  }
}
