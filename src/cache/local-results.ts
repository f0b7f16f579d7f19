import { invalidArgument } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { decode, encode, re } from '../reapi/messages.js';
import type { BoundedTable, Row } from './bounded-table.js';
import { resultBlobs } from './result-blobs.js';
import type { RouteResults } from './route.js';
import type { RowScope } from './row-scope.js';

/** Stands for a digest that came over HTTP, without its size. */
export function unsized(fn: DigestFunction, hash: string): Digest {
  return Digest.parse(fn, hash, 0);
}

/** The action results that one route keeps on this machine. */
export class LocalResults implements RouteResults {
  constructor(
    private readonly table: BoundedTable,
    private readonly scope: RowScope,
    private readonly blobs: BlobAccess,
  ) {}

  async get(action: Digest, call: Call): Promise<re.ActionResult | undefined> {
    const row = this.use(action) ?? this.use(unsized(action.fn, action.hash));
    if (!row) return undefined;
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

  private use(action: Digest): Row | undefined {
    const key = this.scope.keyOf(action);
    const row = this.table.get(key);
    if (row) this.table.touch(key, row);
    return row;
  }
}
