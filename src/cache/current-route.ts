import { failedPrecondition, quote } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import type { OpenBlob } from '../store/blob-store.js';
import type { CacheParts } from './cache-parts.js';
import type { RouteChunks } from './chunks/route-chunks.js';
import { ClusterRoute } from './cluster-route.js';
import type { OpenClusters } from './open-clusters.js';
import type { Provenance } from './provenance.js';
import { ReadOnlyRoute } from './read-only-route.js';
import { routeKey } from './route-address.js';
import type { BlobOrigin, Route, RouteBlobs, RouteOperations, RouteResults } from './route.js';

interface Target {
  readonly route: ClusterRoute | ReadOnlyRoute;
  readonly blobs: RouteBlobs;
  readonly replaced: AbortSignal;
}

/** Leads to whichever cluster has its prefix now, so that a build may keep a route across a reload. */
export class CurrentRoute implements Route {
  readonly key: string;
  private latest: Target;

  constructor(
    readonly cluster: string,
    readonly instance: string,
    private readonly clusters: OpenClusters,
    private readonly parts: CacheParts,
  ) {
    this.key = routeKey(this);
    this.latest = this.findTarget();
  }

  get blobs(): RouteBlobs {
    return this.target().blobs;
  }

  get chunks(): RouteChunks {
    return this.target().route.chunks;
  }

  get results(): RouteResults {
    return this.target().route.results;
  }

  get operations(): RouteOperations | undefined {
    const route: Route = this.target().route;
    return route.operations;
  }

  get sizeOf(): Route['sizeOf'] {
    return this.target().route.sizeOf;
  }

  get provenance(): Provenance {
    return this.target().route.provenance;
  }

  isOnlyCopyHere(digest: Digest, origin?: BlobOrigin): boolean {
    if (!this.clusters.byPrefix.has(this.cluster))
      return origin === 'written' || this.parts.store.contains(digest);
    return this.target().route.isOnlyCopyHere(digest, origin);
  }

  capabilities(call: Call): Promise<re.IServerCapabilities> {
    return this.target().route.capabilities(call);
  }

  execute(action: Digest, request: re.ExecuteRequest, call: Call): AsyncIterable<longrunning.IOperation> {
    const route: Route = this.target().route;
    return route.execute(action, request, call);
  }

  private target(): Target {
    if (this.latest.replaced.aborted) this.latest = this.findTarget();
    return this.latest;
  }

  private findTarget(): Target {
    const { instance, parts } = this;
    const cluster = this.clusters.byPrefix.get(this.cluster);
    if (!cluster) throw failedPrecondition(`cluster ${quote(this.cluster)} is no longer configured`);
    const route = cluster.config.readOnly
      ? new ReadOnlyRoute(cluster, instance, parts)
      : new ClusterRoute(cluster, instance, parts);
    const blobs: RouteBlobs = { ...route.blobs, open: (digest, call) => this.open(digest, call) };
    return { route, blobs, replaced: cluster.replaced };
  }

  /** A lazy file's reader cannot try again for itself, and may be waiting for the very URL that a reload mends. */
  private async open(digest: Digest, call: Call): Promise<OpenBlob> {
    for (;;) {
      const { route, replaced } = this.target();
      if (call.signal.aborted || this.parts.store.contains(digest)) return route.blobs.open(digest, call);
      const attempt = new AbortController();
      const leave = (): void => attempt.abort(call.signal.reason);
      const move = (): void => {
        if (this.clusters.byPrefix.has(this.cluster)) attempt.abort(replaced.reason);
      };
      call.signal.addEventListener('abort', leave);
      replaced.addEventListener('abort', move);
      try {
        return await route.blobs.open(digest, { ...call, signal: attempt.signal });
      } catch (error) {
        if (!replaced.aborted) throw error;
      } finally {
        call.signal.removeEventListener('abort', leave);
        replaced.removeEventListener('abort', move);
      }
    }
  }
}
