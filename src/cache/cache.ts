import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { Code, failedPrecondition, hasCode, notFound, quote } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import type { BlobStore } from '../store/blob-store.js';
import type { Database } from '../store/database.js';
import { type GrpcCluster, openCluster } from '../upstream/open-cluster.js';
import type { UpstreamTimeouts } from '../upstream/upstream.js';
import { BoundedTable, type Pruning } from './bounded-table.js';
import type { CacheParts } from './cache-parts.js';
import { ClusterRoute } from './cluster-route.js';
import { Downloads } from './downloads.js';
import { ExistenceCache } from './existence-cache.js';
import { LocalRoute } from './local-route.js';
import { RecentUse } from './recent-use.js';
import { Relay } from './relay.js';
import { ReadOnlyRoute } from './read-only-route.js';
import { type RouteAddress, parseOperationName, parseRouteKey, routeKey } from './route-address.js';
import type { Route, RouteOperations, Routes } from './route.js';
import { RoutingTable, checkInstanceName } from './routing-table.js';
import { RowScope } from './row-scope.js';

const MAX_ROUTE_OBJECTS = 256;
/** Expired presence answers no question, but for this long it tells a lost blob from one that never was. */
const BELIEF_MS = 24 * 60 * 60 * 1000;
const MIN_TABLE_BYTES = 64 * 1024;

export interface CacheOptions {
  readonly clusters: readonly ClusterConfig[];
  readonly existenceForMs: number;
  readonly store: BlobStore;
  readonly database: Database;
  readonly clock: Clock;
  readonly log: Log;
  readonly timeouts?: UpstreamTimeouts;
}

/** Every route, over one store. */
export class Cache implements Routes {
  readonly prefixes: readonly string[];
  readonly relay: Relay;
  readonly recent: RecentUse;
  private readonly routing: RoutingTable;
  private readonly clusters: ReadonlyMap<string, GrpcCluster>;
  private readonly parts: CacheParts;
  private readonly routes = new LRUCache<string, Route>({ max: MAX_ROUTE_OBJECTS });

  constructor({ clusters, existenceForMs, store, database, clock, log, timeouts }: CacheOptions) {
    this.prefixes = clusters.map((config) => config.prefix);
    this.recent = new RecentUse(clock);
    this.routing = new RoutingTable(clusters);
    this.clusters = new Map(clusters.map((config) => [config.prefix, openCluster(config, clock, timeouts)]));
    this.relay = new Relay(this.routing, this.clusters);
    const table = (name: string, shareOfStore: number, pruning?: Pruning): BoundedTable => {
      const maxBytes = Math.max(MIN_TABLE_BYTES, shareOfStore * store.usage().maxSizeBytes);
      return new BoundedTable({ database, clock, log, name, maxBytes, ...pruning });
    };
    const tables = {
      existence: table('existence', 0.02, { maxAgeMs: Math.max(existenceForMs, BELIEF_MS) }),
      provenance: table('provenance', 0.02, { isNeeded: (key) => store.contains(RowScope.digestOf(key)) }),
      localResults: table('local-results', 0.05),
      upstreamResults: table('upstream-results', 0.02),
    };
    const existence = new ExistenceCache(tables.existence, existenceForMs, clock);
    this.parts = { store, clock, log, tables, existence, downloads: new Downloads(store, clock) };
  }

  resolve(instanceName: string, authority?: string): Route {
    const route = this.routeAt(this.routing.lookUp(instanceName, authority));
    this.recent.noteInstance(route);
    return route;
  }

  find(instanceName: string): Route | undefined {
    try {
      return this.routeAt(this.routing.lookUp(instanceName));
    } catch (error) {
      if (hasCode(error, Code.INVALID_ARGUMENT)) return undefined;
      throw error;
    }
  }

  byKey(key: string): Route {
    return this.routes.get(key) ?? this.routeAt(parseRouteKey(key));
  }

  operationsOf(operationName: string): { operations: RouteOperations; upstreamName: string } {
    const { address, upstreamName } = parseOperationName(operationName);
    checkInstanceName(address.instance);
    const isConfigured = address.cluster !== undefined && this.clusters.has(address.cluster);
    const operations = isConfigured ? this.routeAt(address).operations : undefined;
    if (!operations) throw notFound(`operation ${quote(operationName)} is on no configured cluster`);
    return { operations, upstreamName };
  }

  /** Ends downloads and calls in flight, and saves what was learnt. Close the store after this. */
  async close(): Promise<void> {
    const downloadsEnded = this.parts.downloads.close();
    for (const cluster of this.clusters.values()) cluster.close();
    await downloadsEnded;
    await Promise.all(Object.values(this.parts.tables).map((table) => table.close()));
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
    if (prefix === undefined) return new LocalRoute(instance, this.parts);
    const cluster = this.clusters.get(prefix);
    if (!cluster) throw failedPrecondition(`cluster ${quote(prefix)} is no longer configured`);
    if (cluster.config.readOnly) return new ReadOnlyRoute(cluster, instance, this.parts);
    return new ClusterRoute(cluster, instance, this.parts);
  }
}
