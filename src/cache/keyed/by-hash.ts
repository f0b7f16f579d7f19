import type { StatusError } from '../../base/status-error.js';
import type { Call } from '../../reapi/call.js';
import type { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { re } from '../../reapi/messages.js';
import type { CacheParts } from '../cache-parts.js';
import { InliningResults } from '../inlining-results.js';
import { LocalResults, unsized } from '../local-results.js';
import { resultBlobs } from '../result-blobs.js';
import type { Route, RouteResults } from '../route.js';
import { RowScope } from '../row-scope.js';

/** A digest less its size. */
export interface Hash {
  readonly fn: DigestFunction;
  readonly hex: string;
}

/** Finds blobs and results for callers that name them by hash alone, where routes need the size too. */
export class ByHash {
  constructor(
    private readonly parts: CacheParts,
    /** Why a route's cluster cannot be reached, unless it is offline by choice. */
    private readonly failureOf: (route: Route) => StatusError | undefined,
  ) {}

  /** Nothing if the size is unknown. A digest does not mean that the route has the blob. */
  async digestOf(route: Route, hash: Hash, call: Call): Promise<Digest | undefined> {
    const known = await this.knownDigest(route, hash);
    if (known) return known;
    const sizeBytes = await route.sizeOf?.(hash.hex, call);
    return sizeBytes === undefined ? undefined : Digest.parse(hash.fn, hash.hex, sizeBytes);
  }

  /** Keeps sizes for a cluster, which may have a blob long after the store has dropped it. */
  remember(route: Route, digests: readonly Digest[]): void {
    if (route.cluster === undefined) return;
    const scope = new RowScope(route.key);
    const table = this.parts.tables.blobSizes;
    for (const digest of digests.filter(({ sizeBytes }) => sizeBytes > 0)) {
      const key = scope.hashKeyOf(digest);
      const value = digest.toBytes();
      const row = table.get(key);
      if (row?.value.equals(value)) table.touch(key, row);
      else void table.set(key, value);
    }
  }

  /** Nothing is a miss. The blobs of a hit can be asked for by hash from then on. */
  async getResult(route: Route, hash: Hash, call: Call): Promise<re.ActionResult | undefined> {
    const action = await this.actionOf(route, hash);
    const result =
      (action && (await route.results.get(action, call))) ??
      (await this.keptHere(route).get(unsized(hash.fn, hash.hex), call));
    if (route.cluster === undefined) return result;
    if (result) {
      this.remember(route, (await resultBlobs(route.blobs, hash.fn, result, call)) ?? []);
      if (action) this.remember(route, [action]);
      return result;
    }
    const failure = this.failureOf(route);
    if (failure) throw failure;
    return undefined;
  }

  async putResult(route: Route, hash: Hash, actionResult: re.IActionResult, call: Call): Promise<void> {
    const known = await this.actionOf(route, hash);
    const action = known ?? unsized(hash.fn, hash.hex);
    const request = new re.UpdateActionResultRequest({
      actionDigest: action.toMessage(),
      digestFunction: hash.fn.id,
      actionResult,
    });
    await (known ? route.results : this.keptHere(route)).update(action, request, call);
    if (known) this.remember(route, [known]);
  }

  /** The digest under which the route keeps an action's result. Bazel uploads each Action before its result. */
  private async actionOf(route: Route, hash: Hash): Promise<Digest | undefined> {
    const anySize = unsized(hash.fn, hash.hex);
    if (route.cluster !== undefined) {
      // A cluster that can tell sizes keeps its results by hash alone.
      return (await this.knownDigest(route, hash)) ?? (route.sizeOf && anySize);
    }
    const key = this.parts.tables.localResults.lastKeyWith(new RowScope(route.key).hashKeyOf(anySize));
    return key ? RowScope.digestOf(key) : anySize;
  }

  /** For the results that a cluster cannot be given, for want of their action's size. */
  private keptHere(route: Route): RouteResults {
    const { tables } = this.parts;
    const scope = new RowScope(JSON.stringify(['unsized', route.key]));
    return new InliningResults(new LocalResults(tables.localResults, scope, route.blobs), route.blobs);
  }

  private async knownDigest(route: Route, { fn, hex }: Hash): Promise<Digest | undefined> {
    const { store, tables } = this.parts;
    const anySize = unsized(fn, hex);
    if (anySize.isEmpty) return anySize;
    const inStore = (): Digest | undefined => {
      const digest = store.withHashOf(anySize);
      return digest && route.mayReveal?.(digest) !== false ? digest : undefined;
    };
    const stored = inStore();
    if (stored) return stored;
    const row = tables.blobSizes.get(new RowScope(route.key).hashKeyOf(anySize));
    if (row) return Digest.readFrom(row.value);
    // A blob that was just downloaded may not be in the index yet.
    await store.settled();
    return inStore();
  }
}
