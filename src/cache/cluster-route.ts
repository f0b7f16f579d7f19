import { failedPrecondition } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import type { Reachability } from '../upstream/reachability.js';
import { type Cluster, type Upstream, clusterName } from '../upstream/upstream.js';
import type { WatchedCluster } from '../upstream/watched-upstream.js';
import type { CacheParts } from './cache-parts.js';
import { CachedResults } from './cached-results.js';
import { proxiedCapabilities } from './capabilities.js';
import { ChunkReads } from './chunks/chunk-reads.js';
import { ChunkingBlobs } from './chunks/chunking-blobs.js';
import { RouteChunks } from './chunks/route-chunks.js';
import { ClusterExecution } from './cluster-execution.js';
import { CompleteResults } from './complete-results.js';
import { ExistenceCachingBlobs } from './existence-caching-blobs.js';
import { InliningResults } from './inlining-results.js';
import { OfflineResults } from './offline-results.js';
import { withOfflineWrites } from './offline-writes.js';
import { Provenance } from './provenance.js';
import { QueuedWrites } from './queued-writes.js';
import { ReadThrough } from './read-through.js';
import { rememberedCapabilities } from './remembered-capabilities.js';
import { Repairer } from './repairer.js';
import { routeKey } from './route-address.js';
import type { BlobOrigin, Route, RouteBlobs, RouteResults } from './route.js';
import { RowScope } from './row-scope.js';
import type { UploadTarget } from './upload-sender.js';
import { WriteThrough } from './write-through.js';

/** One instance of a cluster, seen through the store and the caches. */
export class ClusterRoute implements Route {
  readonly key: string;
  readonly cluster: string;
  readonly blobs: RouteBlobs;
  readonly chunks: RouteChunks;
  readonly results: RouteResults;
  /** The cluster's results as it gave them, unchecked. */
  readonly cachedResults: CachedResults;
  readonly operations: ClusterExecution;
  readonly provenance: Provenance;
  readonly sizeOf: Route['sizeOf'];
  readonly uploadTarget: UploadTarget;
  private readonly queued: QueuedWrites;
  private readonly repairer: Repairer;
  private readonly name: string;
  private readonly upstream: Upstream;
  private readonly reachability: Reachability;
  private readonly scope: RowScope;
  private readonly chunking: ChunkingBlobs;
  private readonly remoteBlobs: ExistenceCachingBlobs;

  constructor(
    cluster: WatchedCluster,
    readonly instance: string,
    private readonly parts: CacheParts,
  ) {
    const { tables, existence, clock } = parts;
    this.cluster = cluster.config.prefix;
    this.key = routeKey(this);
    this.name = clusterName(cluster.config);
    this.upstream = cluster.instance(instance);
    this.sizeOf = this.upstream.sizeOf?.bind(this.upstream);
    const reachability = (this.reachability = cluster.reachability);
    const scope = (this.scope = RowScope.atCluster(cluster.config, this.key));
    this.provenance = new Provenance(tables.provenance, RowScope.atCluster(cluster.config, this.cluster));
    this.cachedResults = new CachedResults(
      this.upstream.results,
      tables.upstreamResults,
      scope,
      existence,
      clock,
    );
    const onLoss = (): Promise<void> => this.cachedResults.distrustAll();
    this.chunking = new ChunkingBlobs(this.upstream, parts);
    this.remoteBlobs = new ExistenceCachingBlobs(this.chunking, existence, scope, clock, onLoss);
    this.repairer = new Repairer(this.remoteBlobs, this.provenance, parts);
    const direct = this.throughStore(cluster, parts);
    const queue = parts.uploads.of(cluster.config);
    this.queued = new QueuedWrites(queue, instance, scope, direct, parts);
    this.blobs = withOfflineWrites(this.queued.blobs, { reachability, queue, instance, store: parts.store });
    this.chunks = new RouteChunks(this.blobs, parts, {
      chunks: this.upstream.chunks,
      onSpliced: (digest) => this.remoteBlobs.remember([digest]),
    });
    const complete = new CompleteResults(this.cachedResults, this.queued.blobs, parts.store);
    const results = new OfflineResults(this.queued.resultsOver(complete), reachability, scope, parts);
    this.results = new InliningResults(results, this.blobs);
    this.uploadTarget = {
      remote: this.remoteBlobs,
      blobs: direct,
      results: complete,
      provenance: this.provenance,
      forgetKept: (action) => this.queued.forgetKept(action),
    };
    this.operations = new ClusterExecution({
      routeKey: this.key,
      name: this.name,
      executor: this.upstream.executor,
      blobs: this.blobs,
      remote: this.remoteBlobs,
      results: this.cachedResults,
      repairer: this.repairer,
      log: parts.log,
    });
  }

  /** Having once passed to or from the cluster is enough for a named blob, but not for the user's own bytes. */
  isOnlyCopyHere(digest: Digest, origin: BlobOrigin = 'named'): boolean {
    if (origin === 'named' && (!this.parts.store.contains(digest) || this.provenance.has(digest)))
      return false;
    return !this.remoteBlobs.isKnown(digest);
  }

  async capabilities(call: Call): Promise<re.IServerCapabilities> {
    const table = this.parts.tables.capabilities;
    return proxiedCapabilities(await rememberedCapabilities(this.upstream, table, this.scope, call));
  }

  async *execute(
    action: Digest,
    request: re.ExecuteRequest,
    call: Call,
  ): AsyncIterable<longrunning.IOperation> {
    this.refuseToExecuteOffline();
    await this.queued.deliverInputs(action, call);
    this.queued.forgetKept(action);
    yield* this.operations.execute(action, request, call);
  }

  /** Bazel retries UNAVAILABLE for seconds before it falls back. That rides out a restart, but no long outage. */
  private refuseToExecuteOffline(): void {
    const { outage, isLasting } = this.reachability;
    if (outage) throw isLasting ? failedPrecondition(outage.error.message) : outage.error;
  }

  private throughStore(cluster: Cluster, { store, downloads, clock }: CacheParts): RouteBlobs {
    const remote = this.remoteBlobs;
    const source = {
      cluster,
      routeKey: this.key,
      name: this.name,
      blobs: remote,
      provenance: this.provenance,
      onVerdict: (digest: Digest, isRight: boolean) => this.chunking.judge(digest, isRight),
    };
    const reader = new ReadThrough(source, store, downloads, clock);
    const reads = new ChunkReads(reader, this.parts.chunks);
    const writer = new WriteThrough(source, store, clock);
    return {
      open: (digest, call) => reader.open(digest, call),
      read: (digest, range, call) => reads.read(digest, range, call),
      readBatch: (digests, call) => reads.readBatch(digests, call),
      prefetch: (digests, call) => reader.prefetch(digests, this.upstream.blobs, call),
      write: (digest, chunks, call) => this.provenance.savedAfter(writer.write(digest, chunks, call)),
      writeBatch: (blobs, call) => this.provenance.savedAfter(writer.writeBatch(blobs, call)),
      findMissing: (digests, call) => remote.findMissing(digests, call),
      findMissingUpstream: (digests, call) => remote.findMissing(digests, call),
      lastLossAtMs: () => remote.lastLossAtMs(),
      isKnownUpstream: (digest) => remote.isKnown(digest),
      knownUpstreamUntilMs: (digest) => remote.knownUntilMs(digest),
      repair: (digests, call) => this.repairer.repair(digests, call),
      reportLoss: () => remote.distrustAll(),
    };
  }
}
