import { setMaxListeners } from 'node:events';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { type StatusError, unavailable } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import { isSameCluster } from '../config/same-cluster.js';
import { type GrpcCluster, openCluster } from '../upstream/open-cluster.js';
import { Reachability } from '../upstream/reachability.js';
import { Transfers } from '../upstream/transfers.js';
import type { UpstreamTimeouts } from '../upstream/upstream.js';
import { type WatchedCluster, WatchedUpstream } from '../upstream/watched-upstream.js';
import { RoutingTable } from './routing-table.js';

/** How long the calls on a cluster that was replaced or removed may go on. */
export const DRAIN_MS = 60_000;
const MAX_DRAINING = 64;

export interface OpenCluster extends GrpcCluster, WatchedCluster {
  /** Aborts when the cluster stops being the one under its prefix. */
  readonly replaced: AbortSignal;
}

/** The configured clusters, which a reload can change. */
export class OpenClusters {
  routing = new RoutingTable([]);
  byPrefix: ReadonlyMap<string, OpenCluster> = new Map();
  /** By prefix. They outlast a reload, so that their counts never fall. */
  readonly transfers = new Map<string, Transfers>();
  private readonly replacements = new WeakMap<OpenCluster, AbortController>();
  /** Oldest first, each with what ends its countdown. */
  private readonly draining = new Map<OpenCluster, AbortController>();
  private isClosed = false;

  constructor(
    private readonly clock: Clock,
    private readonly timeouts: UpstreamTimeouts | undefined,
    private readonly log: Log,
    /** Called when a cluster goes offline or comes back. */
    private readonly onChange: () => void,
  ) {}

  set(configs: readonly ClusterConfig[]): void {
    if (this.isClosed) throw unavailable('clientd is stopping');
    const before = this.byPrefix;
    const keepOrOpen = (config: ClusterConfig): OpenCluster => {
      const old = before.get(config.prefix);
      return old && isSameCluster(old.config, config) ? old : this.open(config);
    };
    this.byPrefix = new Map(configs.map((config) => [config.prefix, keepOrOpen(config)]));
    this.routing = new RoutingTable(configs);
    for (const [prefix, old] of before) {
      if (this.byPrefix.get(prefix) !== old) this.drain(old);
    }
  }

  close(): void {
    this.isClosed = true;
    for (const cluster of [...this.draining.keys(), ...this.byPrefix.values()]) this.end(cluster);
  }

  private open(config: ClusterConfig): OpenCluster {
    const replacement = new AbortController();
    // One listener for each lazy file that waits.
    setMaxListeners(0, replacement.signal);
    const { clock, timeouts, log, onChange } = this;
    const plain = openCluster(config, clock, timeouts);
    const reachability = new Reachability(plain, { clock, log, onChange, silenceMs: timeouts?.silenceMs });
    const transfers = this.transfers.get(config.prefix) ?? new Transfers();
    this.transfers.set(config.prefix, transfers);
    const cluster: OpenCluster = {
      ...plain,
      reachability,
      instance: (name) => new WatchedUpstream(plain, name, reachability, transfers),
      replaced: replacement.signal,
    };
    this.replacements.set(cluster, replacement);
    return cluster;
  }

  private drain(cluster: OpenCluster): void {
    // Transient, so that a client tries again, and so reaches the cluster's successor.
    const reason = unavailable('a reload of the config changed or removed this cluster');
    const countdown = new AbortController();
    cluster.reachability.close();
    this.draining.set(cluster, countdown);
    this.clock.sleep(DRAIN_MS, countdown.signal).then(
      () => this.end(cluster, reason),
      () => {},
    );
    const [oldest] = this.draining.keys();
    if (oldest && this.draining.size > MAX_DRAINING) this.end(oldest, reason);
    this.replacements.get(cluster)?.abort(reason);
  }

  private end(cluster: OpenCluster, reason?: StatusError): void {
    this.draining.get(cluster)?.abort();
    this.draining.delete(cluster);
    cluster.reachability.close();
    cluster.close(reason);
  }
}
