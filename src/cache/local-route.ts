import { quote, unimplemented } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import type { CacheParts } from './cache-parts.js';
import { localCapabilities } from './capabilities.js';
import { InliningResults } from './inlining-results.js';
import { LocalBlobs } from './local-blobs.js';
import { LocalResults } from './local-results.js';
import { routeKey } from './route-address.js';
import type { Route, RouteBlobs, RouteResults } from './route.js';
import { RowScope } from './row-scope.js';

/** A namespace on this machine: action results of its own, over the blobs that all routes share. */
export class LocalRoute implements Route {
  readonly key: string;
  readonly cluster = undefined;
  readonly blobs: RouteBlobs;
  readonly results: RouteResults;

  constructor(
    readonly instance: string,
    { store, tables, clock }: CacheParts,
  ) {
    this.key = routeKey(this);
    this.blobs = new LocalBlobs(store);
    const results = new LocalResults(tables.localResults, new RowScope(this.key), this.blobs, clock);
    this.results = new InliningResults(results, this.blobs);
  }

  isOnlyCopyHere(digest: Digest): boolean {
    return !digest.isEmpty;
  }

  async capabilities(): Promise<re.IServerCapabilities> {
    return localCapabilities();
  }

  execute(): AsyncIterable<longrunning.IOperation> {
    const error = unimplemented(
      `instance ${quote(this.instance)} is a cache on this machine and runs no actions; ` +
        'use it with --remote_cache, or name a cluster with --remote_instance_name',
    );
    return { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(error) }) };
  }
}
