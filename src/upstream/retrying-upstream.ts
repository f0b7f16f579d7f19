import type { Clock } from '../base/clock.js';
import type { Call } from '../reapi/call.js';
import type { re } from '../reapi/messages.js';
import { retry } from './retry.js';
import { RetryingBlobs } from './retrying-blobs.js';
import type { Upstream, UpstreamChunks, UpstreamExecutor, UpstreamResults } from './upstream.js';

/** Retries what is safe to repeat. An execution is not: whether to run it again is its client's choice. */
export class RetryingUpstream implements Upstream {
  readonly blobs: RetryingBlobs;
  readonly chunks: UpstreamChunks | undefined;
  readonly results: UpstreamResults;
  readonly executor: UpstreamExecutor | undefined;
  readonly sizeOf: Upstream['sizeOf'];

  constructor(
    private readonly inner: Upstream,
    private readonly clock: Clock,
  ) {
    this.blobs = new RetryingBlobs(inner.blobs, clock);
    const { chunks } = inner;
    this.chunks = chunks && {
      support: (call) => retry(() => chunks.support(call), call, clock),
      split: (digest, call) => chunks.split(digest, call),
      splice: (digest, list, call) => chunks.splice(digest, list, call),
    };
    this.results = {
      get: (action, call, request) => retry(() => inner.results.get(action, call, request), call, clock),
      update: (action, request, call) =>
        retry(() => inner.results.update(action, request, call), call, clock),
    };
    this.executor = inner.executor;
    const sizeOf = inner.sizeOf?.bind(inner);
    this.sizeOf = sizeOf && ((hash, call) => retry(() => sizeOf(hash, call), call, clock));
  }

  capabilities(call: Call): Promise<re.IServerCapabilities> {
    return retry(() => this.inner.capabilities(call), call, this.clock);
  }
}
