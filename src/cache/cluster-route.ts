import { type StatusDetail, StatusError, unimplemented } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import { type Cluster, type Upstream, type UpstreamExecutor, clusterName } from '../upstream/upstream.js';
import type { CacheParts } from './cache-parts.js';
import { CachedResults } from './cached-results.js';
import { proxiedCapabilities } from './capabilities.js';
import { ExistenceCachingBlobs } from './existence-caching-blobs.js';
import { failureDetails, missingBlobs } from './missing-blobs.js';
import { Provenance } from './provenance.js';
import { ReadThrough } from './read-through.js';
import { routeKey, routedOperationName } from './route-address.js';
import type { Route, RouteBlobs } from './route.js';
import { RowScope } from './row-scope.js';
import { WriteThrough } from './write-through.js';

/** One instance of a cluster, seen through the store and the caches. */
export class ClusterRoute implements Route {
  readonly key: string;
  readonly cluster: string;
  readonly blobs: RouteBlobs;
  readonly results: CachedResults;
  readonly provenance: Provenance;
  private readonly name: string;
  private readonly upstream: Upstream;
  private readonly remoteBlobs: ExistenceCachingBlobs;

  constructor(
    cluster: Cluster,
    readonly instance: string,
    parts: CacheParts,
  ) {
    const { tables, existence, clock } = parts;
    this.cluster = cluster.config.prefix;
    this.key = routeKey(this);
    this.name = clusterName(cluster.config);
    this.upstream = cluster.instance(instance);
    const scope = new RowScope(this.key);
    this.provenance = new Provenance(tables.provenance, this.cluster);
    this.results = new CachedResults(this.upstream.results, tables.upstreamResults, scope, existence, clock);
    const onLoss = (): void => this.results.distrustAll();
    this.remoteBlobs = new ExistenceCachingBlobs(this.upstream.blobs, existence, scope, clock, onLoss);
    this.blobs = this.throughStore(parts);
  }

  async capabilities(call: Call): Promise<re.IServerCapabilities> {
    return proxiedCapabilities(await this.upstream.capabilities(call));
  }

  async *execute(
    action: Digest,
    request: re.ExecuteRequest,
    call: Call,
  ): AsyncIterable<longrunning.IOperation> {
    // The run may replace the cluster's result.
    this.results.forget(action);
    for await (const operation of this.follow(this.executor().execute(request, call))) {
      if (operation.done) this.results.forget(action);
      yield operation;
    }
  }

  async *waitExecution(upstreamName: string, call: Call): AsyncIterable<longrunning.IOperation> {
    yield* this.follow(this.executor().wait(upstreamName, call));
  }

  private throughStore({ store, downloads, clock }: CacheParts): RouteBlobs {
    const remote = this.remoteBlobs;
    const source = { routeKey: this.key, name: this.name, blobs: remote, provenance: this.provenance };
    const reader = new ReadThrough(source, store, downloads, clock);
    const writer = new WriteThrough(source, store, clock);
    return {
      open: (digest, call) => reader.open(digest, call),
      read: (digest, range, call) => reader.read(digest, range, call),
      readBatch: (digests, call) => reader.readBatch(digests, call),
      write: (digest, chunks, call) => writer.write(digest, chunks, call),
      writeBatch: (blobs, call) => writer.writeBatch(blobs, call),
      findMissing: (digests, call) => remote.findMissing(digests, call),
      isKnownUpstream: (digest) => remote.isKnown(digest),
    };
  }

  private executor(): UpstreamExecutor {
    if (!this.upstream.executor) throw unimplemented(`${this.name} is a cache and runs no actions`);
    return this.upstream.executor;
  }

  private async *follow(
    operations: AsyncIterable<longrunning.Operation>,
  ): AsyncIterable<longrunning.IOperation> {
    try {
      for await (const operation of operations) {
        this.forgetMissing(failureDetails(operation));
        if (operation.name) operation.name = routedOperationName(this.key, operation.name);
        yield operation;
      }
    } catch (error) {
      this.forgetMissing(StatusError.from(error).details);
      throw error;
    }
  }

  /** The client now asks what is missing. A stale "present" would make each of its retries fail alike. */
  private forgetMissing(details: readonly StatusDetail[]): void {
    for (const digest of missingBlobs(details)) this.remoteBlobs.forget(digest);
  }
}
