import type { Clock } from '../base/clock.js';
import { invalidArgument } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { decode, encode, re } from '../reapi/messages.js';
import type { BoundedTable } from './bounded-table.js';
import { resultBlobs } from './result-blobs.js';
import type { RouteResults } from './route.js';
import type { RowScope } from './row-scope.js';

/** A use is recorded at most this often, so that hits do not each cost a write. */
const TOUCH_INTERVAL_MS = 60_000;

/** The action results that one route keeps on this machine. */
export class LocalResults implements RouteResults {
  constructor(
    private readonly table: BoundedTable,
    private readonly scope: RowScope,
    private readonly blobs: BlobAccess,
    private readonly clock: Clock,
  ) {}

  async get(action: Digest, call: Call): Promise<re.ActionResult | undefined> {
    const key = this.scope.keyOf(action);
    const row = this.table.get(key);
    if (!row) return undefined;
    // Before any await, so that this cannot undo an update.
    if (Math.abs(this.clock.nowMs() - row.stampMs) >= TOUCH_INTERVAL_MS) void this.table.set(key, row.value);
    const result = decode(re.ActionResult, row.value);
    const needed = await resultBlobs(this.blobs, action.fn, result, call);
    // Looking counts as a use, which keeps the blobs from eviction while the client fetches them.
    return needed && (await this.blobs.findMissing(needed, call)).length === 0 ? result : undefined;
  }

  async update(action: Digest, { actionResult }: re.UpdateActionResultRequest): Promise<re.IActionResult> {
    if (!actionResult) throw invalidArgument('the request has no action result');
    await this.table.set(this.scope.keyOf(action), encode(re.ActionResult, actionResult));
    return actionResult;
  }
}
