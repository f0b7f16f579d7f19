import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { ClusterConfig } from '../config/config.js';
import type { BlobStore } from '../store/blob-store.js';
import type { Database } from '../store/database.js';
import { clusterName } from '../upstream/upstream.js';
import { RowScope } from './row-scope.js';
import { UploadBacklog } from './upload-backlog.js';
import { type UploadLink, UploadQueue } from './upload-queue.js';
import { type Destination, UploadRows } from './upload-rows.js';

/** A queue for each configured cluster, and for each former one that still has uploads. */
export class UploadQueues {
  private readonly rows: UploadRows;
  private readonly queues = new Map<string, UploadQueue>();

  constructor(
    database: Database,
    private readonly parts: { readonly store: BlobStore; readonly clock: Clock; readonly log: Log },
  ) {
    this.rows = new UploadRows(database, parts.store.pins);
    for (const { destination, upload } of this.rows.load()) this.at(destination).backlog.restore(upload);
  }

  get all(): UploadQueue[] {
    return [...this.queues.values()];
  }

  /** The same object for as long as the prefix leads to the same server. */
  of(config: ClusterConfig): UploadQueue {
    const id = RowScope.atCluster(config, config.prefix).prefix.toString('hex');
    return this.at({ id, prefix: config.prefix, name: clusterName(config) });
  }

  /** Starts sending to these clusters, and stops sending to any other. */
  connect(links: readonly UploadLink[]): void {
    const writable = links.filter(({ config }) => !config.readOnly);
    const linked = new Map(writable.map((link) => [this.of(link.config), link]));
    for (const queue of this.all) queue.connect(linked.get(queue));
  }

  async close(): Promise<void> {
    await Promise.all(this.all.map((queue) => queue.close()));
  }

  private at(destination: Destination): UploadQueue {
    const queue =
      this.queues.get(destination.id) ??
      new UploadQueue(new UploadBacklog(destination, this.rows, this.parts.log), this.parts);
    this.queues.set(destination.id, queue);
    return queue;
  }
}
