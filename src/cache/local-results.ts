import type { Clock } from '../base/clock.js';
import { Code, StatusError, invalidArgument } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import { type Directory, checkStructureSize, parseDirectory } from '../reapi/directory.js';
import { decode, encode, re } from '../reapi/messages.js';
import { Tree } from '../reapi/tree.js';
import type { BlobStore } from '../store/blob-store.js';
import type { BoundedTable } from './bounded-table.js';
import { LocalBlobs } from './local-blobs.js';
import { type NamedBlobs, namedBlobs } from './named-blobs.js';
import type { RouteResults } from './route.js';
import type { RowScope } from './row-scope.js';

/** A use is recorded at most this often, so that hits do not each cost a write. */
const TOUCH_INTERVAL_MS = 60_000;
/** A Tree or Directory that is gone, damaged or malformed makes its result a miss. */
const UNUSABLE = new Set<Code>([Code.NOT_FOUND, Code.DATA_LOSS, Code.INVALID_ARGUMENT]);

/** The action results of one local namespace. */
export class LocalResults implements RouteResults {
  private readonly blobs: LocalBlobs;

  constructor(
    private readonly table: BoundedTable,
    private readonly scope: RowScope,
    private readonly store: BlobStore,
    private readonly clock: Clock,
  ) {
    this.blobs = new LocalBlobs(store);
  }

  async get(action: Digest): Promise<re.ActionResult | undefined> {
    const key = this.scope.keyOf(action);
    const row = this.table.get(key);
    if (!row) return undefined;
    // Before any await, so that this cannot undo an update.
    if (Math.abs(this.clock.nowMs() - row.stampMs) >= TOUCH_INTERVAL_MS) void this.table.set(key, row.value);
    try {
      const result = decode(re.ActionResult, row.value);
      return (await this.hasAll(namedBlobs(action.fn, result))) ? result : undefined;
    } catch (error) {
      if (error instanceof StatusError && UNUSABLE.has(error.code)) return undefined;
      throw error;
    }
  }

  async update(action: Digest, { actionResult }: re.UpdateActionResultRequest): Promise<re.IActionResult> {
    if (!actionResult) throw invalidArgument('the request has no action result');
    // This refuses malformed digests now, while there is a sender to tell.
    namedBlobs(action.fn, actionResult);
    await this.table.set(this.scope.keyOf(action), encode(re.ActionResult, actionResult));
    return actionResult;
  }

  /** Looking counts as a use, which keeps the blobs from eviction while the client fetches them. */
  private async hasAll({ files, trees, directories }: NamedBlobs): Promise<boolean> {
    if (!files.every((digest) => this.store.has(digest))) return false;
    for (const digest of trees) {
      checkStructureSize(digest, 'Tree');
      for (const directory of Tree.parse(digest.fn, await this.blobs.readWhole(digest)).directories()) {
        if (!this.hasFilesOf(directory)) return false;
      }
    }
    const reached = new Map(directories.map((digest) => [digest.key, digest]));
    for (const digest of reached.values()) {
      checkStructureSize(digest, 'Directory');
      const directory = parseDirectory(digest.fn, await this.blobs.readWhole(digest));
      if (!this.hasFilesOf(directory)) return false;
      for (const entry of directory.entries) {
        if (entry.kind === 'directory') reached.set(entry.digest.key, entry.digest);
      }
    }
    return true;
  }

  private hasFilesOf({ entries }: Directory): boolean {
    return entries.every((entry) => entry.kind !== 'file' || this.store.has(entry.digest));
  }
}
