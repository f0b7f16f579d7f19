import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { decode, re } from '../reapi/messages.js';
import { isOffline } from '../upstream/offline-error.js';
import type { Reachability } from '../upstream/reachability.js';
import type { CacheParts } from './cache-parts.js';
import { LocalBlobs } from './local-blobs.js';
import { resultBlobs } from './result-blobs.js';
import type { RouteResults } from './route.js';
import type { RowScope } from './row-scope.js';

/** While a cluster is offline, a result of any age is a hit if all its blobs are here, and all else is a miss. */
export class OfflineResults implements RouteResults {
  private readonly local: LocalBlobs;

  constructor(
    private readonly inner: RouteResults,
    private readonly reachability: Reachability,
    private readonly scope: RowScope,
    private readonly parts: CacheParts,
  ) {
    this.local = new LocalBlobs(parts.store);
  }

  async get(
    action: Digest,
    call: Call,
    request?: re.IGetActionResultRequest,
  ): Promise<re.ActionResult | undefined> {
    try {
      if (!this.reachability.outage) return await this.inner.get(action, call, request);
    } catch (error) {
      if (!isOffline(error)) throw error;
    }
    return this.getHere(action, call);
  }

  async update(action: Digest, request: re.UpdateActionResultRequest, call: Call): Promise<re.IActionResult> {
    try {
      return await this.inner.update(action, request, call);
    } catch (error) {
      if (!isOffline(error)) throw error;
      // This time it is queued.
      return this.inner.update(action, request, call);
    }
  }

  private async getHere(action: Digest, call: Call): Promise<re.ActionResult | undefined> {
    const { localResults, upstreamResults } = this.parts.tables;
    const key = this.scope.keyOf(action);
    const row = localResults.get(key) ?? upstreamResults.get(key);
    if (!row) return undefined;
    const result = decode(re.ActionResult, row.value);
    const needed = await resultBlobs(this.local, action.fn, result, call);
    // Looking counts as a use, which keeps the blobs from eviction while the client fetches them.
    return needed && (await this.local.findMissing(needed)).length === 0 ? result : undefined;
  }
}
