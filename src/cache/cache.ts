import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { Code, hasCode, invalidArgument, notFound, quote } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import type { BlobStore } from '../store/blob-store.js';
import type { Database } from '../store/database.js';
import type { CredentialState } from '../upstream/credentials/cluster-credentials.js';
import type { ClusterHealth } from '../upstream/grpc-channel.js';
import type { Outage } from '../upstream/reachability.js';
import type { Transfers } from '../upstream/transfers.js';
import type { UpstreamTimeouts } from '../upstream/upstream.js';
import { BoundedTable, type Pruning } from './bounded-table.js';
import type { CacheParts } from './cache-parts.js';
import { ClusterRoute } from './cluster-route.js';
import { ChunkIndex } from './chunks/chunk-index.js';
import { CurrentRoute } from './current-route.js';
import { Downloads } from './downloads.js';
import { ExistenceCache } from './existence-cache.js';
import { GuestRoute } from './guest-route.js';
import { GuestRoutes } from './guest-routes.js';
import { ByHash } from './keyed/by-hash.js';
import { OpaqueEntries } from './keyed/opaque-entries.js';
import type { Spool } from './keyed/spool.js';
import { LocalRoute } from './local-route.js';
import { OfflineChoice } from './offline-choice.js';
import { OpenClusters } from './open-clusters.js';
import { Provenance } from './provenance.js';
import { RecentUse } from './recent-use.js';
import { Relay } from './relay.js';
import { type RouteAddress, parseOperationName, parseRouteKey, routeKey } from './route-address.js';
import type { LocalExecutor, Route, RouteOperations, Routes } from './route.js';
import { checkInstanceName } from './routing-table.js';
import { RowScope } from './row-scope.js';
import { UploadQueues } from './upload-queues.js';

const MAX_ROUTE_OBJECTS = 256;
/** Expired presence answers no question, but for this long it tells a lost blob from one that never was. */
const BELIEF_MS = 24 * 60 * 60 * 1000;
const MIN_TABLE_BYTES = 64 * 1024;

export interface CacheOptions {
  readonly clusters: readonly ClusterConfig[];
  /** The instance names of the local routes that guests may use. */
  readonly sharedNamespaces?: readonly string[];
  readonly existenceForMs: number;
  readonly store: BlobStore;
  readonly database: Database;
  readonly clock: Clock;
  readonly log: Log;
  readonly timeouts?: UpstreamTimeouts;
}

export interface ClusterState {
  readonly config: ClusterConfig;
  readonly health: ClusterHealth;
  readonly credentials: CredentialState;
  readonly outage: Outage | undefined;
}

/** Every route, over one store. */
export class Cache implements Routes {
  readonly relay: Relay;
  readonly recent: RecentUse;
  readonly uploads: UploadQueues;
  private readonly clusters: OpenClusters;
  private readonly parts: CacheParts;
  private readonly offlineChoice: OfflineChoice;
  private readonly routes = new LRUCache<string, Route>({ max: MAX_ROUTE_OBJECTS });
  private readonly sharedNamespaces: ReadonlySet<string>;
  private executor: LocalExecutor | undefined;

  constructor({
    clusters,
    sharedNamespaces,
    existenceForMs,
    store,
    database,
    clock,
    log,
    timeouts,
  }: CacheOptions) {
    this.sharedNamespaces = new Set(sharedNamespaces);
    this.recent = new RecentUse(clock);
    this.clusters = new OpenClusters(clock, timeouts, log, () => this.holdUploadsWhileOffline());
    this.clusters.set(clusters);
    this.relay = new Relay(this.clusters);
    const table = (name: string, shareOfStore: number, pruning?: Pruning): BoundedTable => {
      const maxBytes = Math.max(MIN_TABLE_BYTES, shareOfStore * store.usage().maxSizeBytes);
      return new BoundedTable({ database, clock, log, name, maxBytes, ...pruning });
    };
    const tables = {
      existence: table('existence', 0.02, { maxAgeMs: Math.max(existenceForMs, BELIEF_MS) }),
      provenance: table('provenance', 0.02, { isNeeded: (key) => store.contains(RowScope.digestOf(key)) }),
      sharedBlobs: table('shared-blobs', 0.02, { isNeeded: (key) => store.contains(RowScope.digestOf(key)) }),
      chunkPlaces: table('chunk-places', 0.005),
      blobSizes: table('blob-sizes', 0.005),
      opaqueEntries: table('opaque-entries', 0.01),
      chunkLists: table('chunk-lists', 0.002),
      localResults: table('local-results', 0.05),
      upstreamResults: table('upstream-results', 0.02),
      capabilities: table('capabilities', 0),
      offline: table('offline', 0),
    };
    this.offlineChoice = new OfflineChoice(tables.offline);
    const chunks = new ChunkIndex(store, tables.chunkPlaces, tables.chunkLists);
    const existence = new ExistenceCache(tables.existence, existenceForMs, clock);
    const uploads = (this.uploads = new UploadQueues(database, { store, clock, log }));
    this.parts = {
      store,
      clock,
      log,
      tables,
      chunks,
      existence,
      uploads,
      downloads: new Downloads(store, clock),
    };
    this.connectUploads();
  }

  /** By prefix, for every cluster that has been configured. */
  get transfers(): ReadonlyMap<string, Transfers> {
    return this.clusters.transfers;
  }

  get prefixes(): readonly string[] {
    return [...this.clusters.byPrefix.keys()];
  }

  /** Takes effect at once. Unchanged clusters keep their connections and credentials; the others' calls drain. */
  setClusters(clusters: readonly ClusterConfig[]): void {
    this.clusters.set(clusters);
    this.connectUploads();
    for (const { key, cluster } of [...this.routes.values()]) {
      if (cluster !== undefined && !this.clusters.byPrefix.has(cluster)) this.routes.delete(key);
    }
  }

  /** Lets local routes execute. An executor needs the file tree, which needs the routes, so it comes later. */
  setExecutor(executor: LocalExecutor): void {
    this.executor = executor;
  }

  /** Of all clusters, without `prefixes`. Resolves once it is saved, and those going online have been probed. */
  async setOffline(isOffline: boolean, prefixes?: readonly string[]): Promise<void> {
    const clusters = (prefixes ?? this.prefixes).map((prefix) => {
      const cluster = this.clusters.byPrefix.get(prefix);
      if (cluster) return cluster;
      const known = this.prefixes.map(quote).join(', ') || 'none';
      throw invalidArgument(`no cluster has the prefix ${quote(prefix)}; configured: ${known}`);
    });
    const choice = this.offlineChoice.read();
    if (!isOffline && !prefixes) choice.clear();
    for (const { config } of clusters) {
      if (!isOffline) choice.delete(config.prefix);
      else if (!choice.has(config.prefix)) choice.set(config.prefix, this.parts.clock.nowMs());
    }
    const saved = this.offlineChoice.write(choice);
    this.applyOfflineChoice();
    await saved;
    await Promise.all(clusters.map(({ reachability }) => reachability.refresh()));
  }

  /** The cache as HTTP clients name things: by a hash with no size, or by any name. */
  keyed(spool: Spool): { byHash: ByHash; entries: OpaqueEntries } {
    const byHash = new ByHash(this.parts, ({ cluster }) => {
      const outage =
        cluster === undefined ? undefined : this.clusters.byPrefix.get(cluster)?.reachability.outage;
      return outage?.isForced ? undefined : outage?.error;
    });
    return { byHash, entries: new OpaqueEntries(this.parts, spool) };
  }

  clusterStates(): ClusterState[] {
    return [...this.clusters.byPrefix.values()].map((cluster) => ({
      config: cluster.config,
      health: cluster.health(),
      credentials: cluster.credentialState(),
      outage: cluster.reachability.outage,
    }));
  }

  resolve(instanceName: string, authority?: string): Route {
    const route = this.routeAt(this.clusters.routing.lookUp(instanceName, authority));
    this.recent.noteInstance(route);
    return route;
  }

  find(instanceName: string): Route | undefined {
    try {
      return this.routeAt(this.clusters.routing.lookUp(instanceName));
    } catch (error) {
      if (hasCode(error, Code.INVALID_ARGUMENT)) return undefined;
      throw error;
    }
  }

  /** The view of anyone but the owner. It follows the clusters through a reload. */
  forGuests({ mayWrite }: { mayWrite: boolean }): Routes {
    return new GuestRoutes((instanceName) => {
      const route = this.find(instanceName);
      const given = route && this.blobsGivenTo(route);
      return given && new GuestRoute(route, given, mayWrite);
    }, this.parts.clock);
  }

  byKey(key: string): Route {
    return this.routes.get(key) ?? this.routeAt(parseRouteKey(key));
  }

  operationsOf(operationName: string): { operations: RouteOperations; upstreamName: string } {
    const { address, upstreamName } = parseOperationName(operationName);
    checkInstanceName(address.instance);
    const isConfigured = address.cluster === undefined || this.clusters.byPrefix.has(address.cluster);
    const operations = isConfigured ? this.routeAt(address).operations : undefined;
    if (!operations) throw notFound(`operation ${quote(operationName)} is on no configured cluster`);
    return { operations, upstreamName };
  }

  /** Ends downloads and calls in flight, and saves what was learnt. Close the store after this. */
  async close(): Promise<void> {
    const downloadsEnded = this.parts.downloads.close();
    const uploadsEnded = this.uploads.close();
    this.clusters.close();
    await Promise.all([downloadsEnded, uploadsEnded]);
    await Promise.all(Object.values(this.parts.tables).map((table) => table.close()));
  }

  /** Nothing unless the route is shared. */
  private blobsGivenTo(address: RouteAddress): Provenance | undefined {
    const table = this.parts.tables.sharedBlobs;
    const key = routeKey(address);
    if (address.cluster === undefined) {
      return this.sharedNamespaces.has(address.instance)
        ? new Provenance(table, new RowScope(key))
        : undefined;
    }
    const config = this.clusters.byPrefix.get(address.cluster)?.config;
    return config?.shared ? new Provenance(table, RowScope.atCluster(config, key)) : undefined;
  }

  private applyOfflineChoice(): void {
    const choice = this.offlineChoice.read();
    for (const [prefix, { reachability }] of this.clusters.byPrefix) {
      const sinceMs = choice.get(prefix);
      if (sinceMs === undefined) reachability.release();
      else reachability.force(sinceMs);
    }
  }

  private holdUploadsWhileOffline(): void {
    for (const { config, reachability } of this.clusters.byPrefix.values()) {
      const queue = this.uploads.of(config);
      queue.alsoQueuesWhen = () => reachability.outage !== undefined;
      if (reachability.outage) queue.pause(reachability.outage.error.message);
      else queue.wake();
    }
  }

  private connectUploads(): void {
    // First, so that nothing leaves for a cluster that was taken offline.
    this.applyOfflineChoice();
    this.holdUploadsWhileOffline();
    this.uploads.connect(
      [...this.clusters.byPrefix.values()].map((cluster) => ({
        config: cluster.config,
        hasCredentials: () => cluster.credentialState().source !== 'none',
        target: (instance) => new ClusterRoute(cluster, instance, this.parts).uploadTarget,
      })),
    );
  }

  private routeAt(address: RouteAddress): Route {
    const key = routeKey(address);
    let route = this.routes.get(key);
    if (!route) {
      route = this.createRoute(address);
      this.routes.set(key, route);
    }
    return route;
  }

  private createRoute({ cluster: prefix, instance }: RouteAddress): Route {
    if (prefix === undefined) {
      const given = this.blobsGivenTo({ cluster: prefix, instance });
      return new LocalRoute(instance, this.parts, () => this.executor, given);
    }
    return new CurrentRoute(prefix, instance, this.clusters, this.parts);
  }
}
