import type { Clock } from '../base/clock.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { decode, encode, re } from '../reapi/messages.js';
import type { UpstreamResults } from '../upstream/upstream.js';
import type { BoundedTable } from './bounded-table.js';
import type { ExistenceCache } from './existence-cache.js';
import type { RouteResults } from './route.js';
import type { RowScope } from './row-scope.js';

/** An upstream's action results. A hit vouches for its blobs, so it is trusted as long as their presence is. */
export class CachedResults implements RouteResults {
  constructor(
    private readonly upstream: UpstreamResults,
    private readonly table: BoundedTable,
    private readonly scope: RowScope,
    private readonly existence: ExistenceCache,
    private readonly clock: Clock,
  ) {}

  async get(
    action: Digest,
    call: Call,
    request?: re.IGetActionResultRequest,
  ): Promise<re.ActionResult | undefined> {
    const key = this.scope.keyOf(action);
    const row = this.table.get(key);
    if (row && this.isTrusted(row.stampMs)) return decode(re.ActionResult, row.value);
    const askedAtMs = this.clock.nowMs();
    const result = await this.upstream.get(action, call, request);
    const wasUpdatedMeanwhile = this.table.get(key)?.stampMs !== row?.stampMs;
    if (wasUpdatedMeanwhile) return result;
    void (result ? this.table.set(key, encode(re.ActionResult, result), askedAtMs) : this.table.delete(key));
    return result;
  }

  async update(action: Digest, request: re.UpdateActionResultRequest, call: Call): Promise<re.IActionResult> {
    // Even an update that fails may have reached the cluster.
    this.forget(action);
    const result = await this.upstream.update(action, request, call);
    const bytes = encode(re.ActionResult, result);
    this.forget(action);
    // An empty answer does not tell what the cluster stored.
    if (bytes.length > 0) void this.table.set(this.scope.keyOf(action), bytes);
    return result;
  }

  forget(action: Digest): void {
    void this.table.delete(this.scope.keyOf(action));
  }

  /**
   * The cluster lost a blob, and any result so far may name it. One row records the time; being newer than the
   * results that it speaks of, it is evicted after them.
   */
  distrustAll(): Promise<void> {
    return this.table.set(this.scope.prefix);
  }

  private isTrusted(stampMs: number): boolean {
    const lostAtMs = this.table.get(this.scope.prefix)?.stampMs ?? -Infinity;
    return stampMs > lostAtMs && this.existence.isFresh(stampMs);
  }
}
