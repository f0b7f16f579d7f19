import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import { Asked, type Audience } from './asked.js';
import { ObservedBlobs } from './observed-blobs.js';
import { observedExecution } from './observed-execution.js';
import type { BlobOrigin, Route, RouteBlobs, RouteOperations, RouteResults } from './route.js';

/** A route as a client is given it. The cache's own look-ups happen within `unobserved`, and so go unreported. */
export class ObservedRoute implements Route {
  readonly key: string;
  readonly cluster: string | undefined;
  readonly instance: string;
  readonly blobs: RouteBlobs;
  readonly results: RouteResults;

  constructor(
    readonly unobserved: Route,
    readonly audience: Audience,
  ) {
    this.key = unobserved.key;
    this.cluster = unobserved.cluster;
    this.instance = unobserved.instance;
    this.blobs = new ObservedBlobs(this, unobserved);
    this.results = {
      get: (action, call, request) => {
        const asked = new Asked(this, call, 'ac', 'get');
        return asked.lookUp(action, unobserved.results.get(action, asked.call, request));
      },
      update: (action, request, call) => {
        const asked = new Asked(this, call, 'ac', 'put');
        const work = unobserved.results.update(action, request, asked.call);
        return asked.update(action, request.actionResult ?? {}, work);
      },
    };
  }

  get publishesUploads(): boolean | undefined {
    return this.unobserved.publishesUploads;
  }

  get chunks(): Route['chunks'] {
    return this.unobserved.chunks;
  }

  get operations(): RouteOperations | undefined {
    return this.unobserved.operations;
  }

  get sizeOf(): Route['sizeOf'] {
    return this.unobserved.sizeOf;
  }

  mayReveal(digest: Digest): boolean {
    return this.unobserved.mayReveal?.(digest) ?? true;
  }

  isOnlyCopyHere(digest: Digest, origin?: BlobOrigin): boolean {
    return this.unobserved.isOnlyCopyHere(digest, origin);
  }

  capabilities(call: Call): Promise<re.IServerCapabilities> {
    return this.unobserved.capabilities(call);
  }

  execute(action: Digest, request: re.ExecuteRequest, call: Call): AsyncIterable<longrunning.IOperation> {
    const operations = this.unobserved.execute(action, request, call);
    return observedExecution(new Asked(this, call, 'ac', 'get'), operations, action);
  }
}
