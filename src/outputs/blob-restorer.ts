import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import type { Route } from '../cache/route.js';
import { ownCall } from '../reapi/call.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import { type LazyFile, isLazy, stillThere } from './lazy-file.js';
import { walkFiles } from './walk-files.js';

/**
 * Uploads the pinned outputs that their cluster has lost, and unpins those that it then has. The pins are the
 * queue: an output path has one walk and one batch at a time, and the next build takes up what a stop cut short.
 */
export class BlobRestorer {
  private static readonly ofTree = new WeakMap<WritableTree, BlobRestorer>();
  /** By output path: the route of the walk to come. */
  private readonly wanted = new Map<number, Route>();
  private readonly running = new Map<number, Promise<void>>();

  private constructor(
    private readonly tree: WritableTree,
    private readonly log: Log,
  ) {}

  /** Its work outlasts a build, so all of a tree's builds share one. */
  static of(tree: WritableTree, log: Log): BlobRestorer {
    const restorer = this.ofTree.get(tree) ?? new BlobRestorer(tree, log);
    this.ofTree.set(tree, restorer);
    return restorer;
  }

  /** Never rejects. The work goes on whether or not anyone waits, until the tree closes. */
  restore(rootId: number, route: Route): Promise<void> {
    this.wanted.set(rootId, route);
    const work = this.running.get(rootId) ?? this.drain(rootId);
    this.running.set(rootId, work);
    return work;
  }

  private async drain(rootId: number): Promise<void> {
    for (let route = this.wanted.get(rootId); route; route = this.wanted.get(rootId)) {
      this.wanted.delete(rootId);
      await this.walk(rootId, route).catch((error: unknown) => {
        if (this.tree.closing.aborted) return;
        this.log.warn(
          { cause: StatusError.from(error).message },
          'cannot upload lost outputs; they stay here',
        );
      });
    }
    this.running.delete(rootId);
  }

  private async walk(rootId: number, route: Route): Promise<void> {
    for await (const batch of walkFiles(this.tree, rootId)) {
      const lost = batch.filter(isLazy).filter(({ inode: { content } }) => {
        return content.isPinned && content.route === route.key && !route.isOnlyCopyHere(content.digest);
      });
      if (lost.length > 0) await this.upload(lost, route);
    }
  }

  private async upload(files: readonly LazyFile[], route: Route): Promise<void> {
    const { tree } = this;
    const digests = files.map(({ inode }) => inode.content.digest);
    const restored = await route.blobs.repair(digests, ownCall(tree.closing));
    tree.closing.throwIfAborted();
    const keys = new Set(restored.map(({ key }) => key));
    tree.rows.change(() => {
      for (const file of files) {
        const inode = keys.has(file.inode.content.digest.key) ? stillThere(tree, file) : undefined;
        if (inode?.content.kind === 'blob' && inode.content.route === route.key)
          tree.save({ ...inode, content: { ...inode.content, isPinned: false } });
      }
    });
    await tree.rows.makeRoom();
  }
}
