import { failedPrecondition, unimplemented } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';
import { GuestBlobs, guestCall } from './guest-blobs.js';
import { ownerOnly } from './guest-routes.js';
import { InliningResults } from './inlining-results.js';
import type { Provenance } from './provenance.js';
import { resultBlobs } from './result-blobs.js';
import type { Route, RouteResults } from './route.js';

/** The index of chunks spans the whole store, so it would tell of other routes' blobs. */
function refuseChunks(): Promise<never> {
  return Promise.reject(unimplemented('a shared cache does not split or splice blobs'));
}

/** A shared route as a guest sees it: a cache of its own blobs and results, that runs nothing. */
export class GuestRoute implements Route {
  readonly key: string;
  readonly cluster: string | undefined;
  readonly instance: string;
  readonly blobs: GuestBlobs;
  readonly chunks = { split: refuseChunks, splice: refuseChunks };
  readonly results: RouteResults;
  readonly sizeOf: Route['sizeOf'];

  constructor(
    private readonly route: Route,
    private readonly given: Provenance,
    private readonly mayWrite: boolean,
  ) {
    this.key = route.key;
    this.cluster = route.cluster;
    this.instance = route.instance;
    const { sizeOf } = route;
    this.sizeOf = sizeOf && ((hash, call) => sizeOf(hash, guestCall(call)));
    this.blobs = new GuestBlobs(route, given, mayWrite);
    const whole: RouteResults = {
      get: (action, call) => this.getResult(action, call),
      update: (action, request, call) => this.updateResult(action, request, call),
    };
    this.results = new InliningResults(whole, this.blobs);
  }

  mayReveal(digest: Digest): boolean {
    return this.given.has(digest) || this.blobs.isKnownUpstream(digest);
  }

  isOnlyCopyHere(): never {
    throw ownerOnly('the file tree');
  }

  async capabilities(call: Call): Promise<re.IServerCapabilities> {
    const capabilities = await this.route.capabilities(guestCall(call));
    const cache = capabilities.cacheCapabilities;
    const updateEnabled = this.mayWrite && cache?.actionCacheUpdateCapabilities?.updateEnabled;
    return {
      ...capabilities,
      executionCapabilities: undefined,
      cacheCapabilities: {
        ...cache,
        actionCacheUpdateCapabilities: { updateEnabled },
        splitBlobSupport: false,
        spliceBlobSupport: false,
      },
    };
  }

  execute(): never {
    throw ownerOnly('execution');
  }

  private async getResult(action: Digest, call: Call): Promise<re.ActionResult | undefined> {
    const result = await this.route.results.get(action, guestCall(call));
    return result && (await this.isWhole(action, result, call)) ? result : undefined;
  }

  /** A result that named another route's blob would have the daemon look that blob up, pin it or upload it. */
  private async updateResult(
    action: Digest,
    request: re.UpdateActionResultRequest,
    call: Call,
  ): Promise<re.IActionResult> {
    this.blobs.checkMayWrite();
    if (!(await this.isWhole(action, request.actionResult ?? {}, call))) {
      throw failedPrecondition(
        'the action result names a blob that is not in the cache; upload its outputs first',
      );
    }
    return this.route.results.update(action, request, guestCall(call));
  }

  private async isWhole(action: Digest, result: re.IActionResult, call: Call): Promise<boolean> {
    const needed = await resultBlobs(this.blobs, action.fn, result, call);
    return needed !== undefined && (await this.blobs.findMissing(needed, call)).length === 0;
  }
}
