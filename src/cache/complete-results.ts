import { StatusError } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';
import type { BlobStore } from '../store/blob-store.js';
import type { CachedResults } from './cached-results.js';
import { missingBlobs } from './missing-blobs.js';
import { resultBlobs } from './result-blobs.js';
import type { RouteBlobs, RouteResults } from './route.js';

/** A cluster's results, less those that name a blob which it lacks: not every server checks that. */
export class CompleteResults implements RouteResults {
  constructor(
    private readonly inner: CachedResults,
    private readonly blobs: RouteBlobs,
    private readonly store: BlobStore,
  ) {}

  async get(
    action: Digest,
    call: Call,
    request?: re.IGetActionResultRequest,
  ): Promise<re.ActionResult | undefined> {
    const result = await this.inner.get(action, call, request);
    if (!result) return undefined;
    const needed = await resultBlobs(this.blobs, action.fn, result, call);
    if (needed && (await this.ensure(needed, call))) return result;
    this.inner.forget(action);
    return undefined;
  }

  async update(action: Digest, request: re.UpdateActionResultRequest, call: Call): Promise<re.IActionResult> {
    try {
      return await this.inner.update(action, request, call);
    } catch (error) {
      const missing = missingBlobs(StatusError.from(error).details).filter(({ fn }) => fn === action.fn);
      const restored = await this.blobs.repair(missing, call).catch(() => []);
      if (missing.length === 0 || restored.length < missing.length) throw error;
      return this.inner.update(action, request, call);
    }
  }

  private async ensure(digests: readonly Digest[], call: Call): Promise<boolean> {
    // Looking counts as a use, which keeps our copies from eviction while the client fetches them.
    const held = new Set(digests.filter((digest) => this.store.has(digest)).map(({ key }) => key));
    const missing = await this.blobs.findMissing(digests, call);
    if (missing.length === 0) return true;
    if (!missing.every(({ key }) => held.has(key))) return false;
    return (await this.blobs.repair(missing, call)).length === missing.length;
  }
}
