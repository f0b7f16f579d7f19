import { failedPrecondition } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import { clusterName } from '../upstream/upstream.js';
import type { WatchedCluster } from '../upstream/watched-upstream.js';
import type { CacheParts } from './cache-parts.js';
import { RouteChunks } from './chunks/route-chunks.js';
import { ClusterRoute } from './cluster-route.js';
import { CompleteResults } from './complete-results.js';
import { InliningResults } from './inlining-results.js';
import { LocalBlobs } from './local-blobs.js';
import { LocalResults } from './local-results.js';
import { OfflineResults } from './offline-results.js';
import type { Provenance } from './provenance.js';
import type { BlobOrigin, Route, RouteBlobs, RouteResults } from './route.js';
import { RowScope } from './row-scope.js';

/** A cluster that is read and never written: the blobs and results that clients give lie over its own. */
export class ReadOnlyRoute implements Route {
  readonly key: string;
  readonly cluster: string;
  readonly blobs: RouteBlobs;
  readonly chunks: RouteChunks;
  readonly results: RouteResults;
  readonly provenance: Provenance;
  readonly sizeOf: Route['sizeOf'];
  private readonly remote: ClusterRoute;
  private readonly name: string;

  constructor(
    cluster: WatchedCluster,
    readonly instance: string,
    parts: CacheParts,
  ) {
    const { store, tables } = parts;
    this.remote = new ClusterRoute(cluster, instance, parts);
    this.key = this.remote.key;
    this.cluster = this.remote.cluster;
    this.provenance = this.remote.provenance;
    this.sizeOf = this.remote.sizeOf;
    this.name = clusterName(cluster.config);

    const local = new LocalBlobs(store);
    const { blobs: remote } = this.remote;
    this.blobs = {
      ...remote,
      write: (digest, chunks, call) => local.write(digest, chunks, call),
      writeBatch: (blobs) => local.writeBatch(blobs),
      findMissing: async (digests, call) => remote.findMissing(await local.findMissing(digests), call),
      repair: () => local.repair(),
    };
    this.chunks = new RouteChunks(this.blobs, parts, { chunks: this.remote.chunks.upstream });

    const scope = RowScope.atCluster(cluster.config, this.key);
    const ours = new LocalResults(tables.localResults, scope, this.blobs);
    const theirs = new CompleteResults(this.remote.cachedResults, this.blobs, store);
    const layered: RouteResults = {
      get: async (action, call, request) =>
        (await ours.get(action, call)) ?? theirs.get(action, call, request),
      update: (action, request) => ours.update(action, request),
    };
    const offline = new OfflineResults(layered, cluster.reachability, scope, parts);
    this.results = new InliningResults(offline, this.blobs);
  }

  isOnlyCopyHere(digest: Digest, origin?: BlobOrigin): boolean {
    return this.remote.isOnlyCopyHere(digest, origin);
  }

  async capabilities(call: Call): Promise<re.IServerCapabilities> {
    const capabilities = await this.remote.capabilities(call);
    const actionCacheUpdateCapabilities = { updateEnabled: true };
    // Execution stays announced, so that a client that wants it gets our reason and not its own guess.
    return {
      ...capabilities,
      cacheCapabilities: { ...capabilities.cacheCapabilities, actionCacheUpdateCapabilities },
    };
  }

  execute(): AsyncIterable<longrunning.IOperation> {
    const error = failedPrecondition(
      `${this.name} is readOnly, and running an action there would send it the inputs; ` +
        'use it with --remote_cache, or configure it under a second prefix without readOnly',
    );
    return { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(error) }) };
  }
}
