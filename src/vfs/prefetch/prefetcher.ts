import { StatusError } from '../../base/status-error.js';
import type { BlobAddress } from '../blob-reader.js';
import type { CasTree } from '../cas/cas-tree.js';
import type { Inode } from '../tree/inode.js';
import type { WritableTree } from '../tree/writable-tree.js';
import { FileReadAhead } from './file-read-ahead.js';
import { FolderReadAhead } from './folder-read-ahead.js';
import { FolderViews } from './folder-views.js';
import { type PrefetchCounters, PrefetchQueue, type PrefetchQueueOptions } from './prefetch-queue.js';

export interface PrefetcherOptions extends PrefetchQueueOptions {
  readonly cas: CasTree;
  readonly tree: WritableTree;
}

/** Hears what programs read, and fetches what they are likely to read next. See docs/prefetch.md. */
export class Prefetcher {
  /** Hears when a file that a build put in place is read. */
  onOutputRead: ((inode: Inode) => void) | undefined;
  private readonly queue: PrefetchQueue;
  private readonly views: FolderViews;
  private readonly files: FileReadAhead;
  private readonly folders: FolderReadAhead;

  constructor(private readonly options: PrefetcherOptions) {
    const onError = (error: unknown): void =>
      options.log.debug(`gave up reading ahead: ${StatusError.from(error).message}`);
    this.queue = new PrefetchQueue(options);
    this.views = new FolderViews(options.cas, options.tree, options.blobs);
    this.files = new FileReadAhead(this.views, this.queue, onError);
    this.folders = new FolderReadAhead(this.views, this.queue, onError);
  }

  get counters(): Readonly<PrefetchCounters> {
    return this.queue.counters;
  }

  /** A lazy file is being read. */
  read(id: number, { digest }: BlobAddress, isHere: boolean): void {
    if (!this.queue.use(id, digest) && !isHere) this.files.missed(id, digest);
  }

  readInode(inode: Inode, isHere: boolean): void {
    if (inode.content.kind !== 'blob') return;
    this.read(inode.id, inode.content, isHere);
    if (inode.buildPathHash !== 0) this.onOutputRead?.(inode);
  }

  /** A name is about to be looked up in a folder. */
  entered(id: number): void {
    const message = this.queue.isEmpty ? undefined : this.views.folder(id)?.message;
    if (message) this.queue.use(id, message.digest);
  }

  /** A folder is about to be listed from its start. Call the result once it is loaded. */
  listing(id: number): (() => void) | undefined {
    const { cas, tree, clock } = this.options;
    const folder = this.views.folder(id);
    // Only a folder with a message of its own can cost a round trip.
    if (!folder?.message) return undefined;
    this.queue.use(id, folder.message.digest);
    const parentId = cas.has(id) ? cas.parentOf(id) : tree.get(id).parent;
    return () => this.folders.listed(id, parentId, folder, clock.nowMs());
  }

  /** Fetches a blob of any size, once nothing more urgent is under way. Says whether it will. */
  fetchWhenIdle(address: BlobAddress): boolean {
    return this.queue.lacks(address) && this.queue.add(address, 'idle');
  }
}
