import { chmod, mkdir } from 'node:fs/promises';
import { availableParallelism } from 'node:os';
import { Gate } from '../access/gate.js';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import { Cache } from '../cache/cache.js';
import { observeRoutes } from '../cache/observed-routes.js';
import type { RequestObserver } from '../cache/request-observer.js';
import type { Config } from '../config/config.js';
import { Executor } from '../execution/executor.js';
import { LocalRunner } from '../execution/local-runner.js';
import { GrpcServer } from '../grpc/grpc-server.js';
import { Store } from '../store/store.js';
import { startActivity } from './activity.js';
import { Administrator } from './administrator.js';
import { CacheLock } from './cache-lock.js';
import { offerCleanBazelrc, removeCleanBazelrc } from './clean-bazelrc.js';
import { startExplainer } from './explainer.js';
import { startHistory } from './history.js';
import { startHttpCache } from './http-cache.js';
import { type ConfigSource, LiveConfig } from './live-config.js';
import { startMount } from './mount.js';
import { isOwner } from './peer-user.js';
import type { ServiceManager } from './service-manager.js';
import { StopOrder } from './stop-order.js';
import { startUi } from './ui.js';

export interface DaemonOptions {
  readonly config: Config;
  readonly source?: ConfigSource;
  readonly manager?: ServiceManager;
  readonly clock: Clock;
  readonly log: Log;
}

export interface Daemon {
  /** Where it listens beside the socket. */
  readonly grpcUrls: readonly string[];
  readonly httpUrls: readonly string[];
  /** Nothing when the socket is served alone. */
  readonly mountPath: string | undefined;
  /** Why a mount that was asked for is not there, with the remedy. */
  readonly mountProblem: string | undefined;
  /** Gives the changed keys that wait for a restart. A failure is logged, and the old config stays. */
  reload(): Promise<string[]>;
  stop(): Promise<void>;
}

/** The folder holds the socket, so its mode is what keeps other users out. */
async function createCacheDirectory(directory: string): Promise<void> {
  try {
    await mkdir(directory, { recursive: true, mode: 0o700 });
    await chmod(directory, 0o700);
  } catch (error) {
    throw StatusError.from(error).during(`preparing the cache folder ${directory}`);
  }
}

async function startParts(
  { config, source, manager, clock, log }: DaemonOptions,
  started: StopOrder,
): Promise<Daemon> {
  const startedAtMs = clock.nowMs();
  const { directory, maxSizeBytes, existenceForMs } = config.cache;
  await createCacheDirectory(directory);
  const lock = await CacheLock.acquire(directory, clock);
  started.add('the lock', () => lock.release());

  const store = await Store.open({ directory, maxSizeBytes, clock, log });
  started.add('the store', () => store.close());

  const { clusters } = config;
  const sharedNamespaces = config.sharing.namespaces;
  const routes = new Cache({
    clusters,
    sharedNamespaces,
    existenceForMs,
    store,
    database: store.database,
    clock,
    log,
  });
  started.add('the cache', () => routes.close());

  const observers: RequestObserver[] = [];
  const clientRoutes = observeRoutes(routes, observers, clock);

  const gate = await Gate.open({ sharing: config.sharing, routes: clientRoutes, isOwner, clock, log });

  const mount = await startMount({ config, store, routes, manager, clock, log });
  started.add('the mount', () => mount.stop());

  // Only now has the tree replayed its journal, and with it the pins that keep its blobs.
  store.startEviction();

  const runner = await LocalRunner.open({
    directory,
    vfs: mount.vfs,
    mountState: () => mount.state(),
    clock,
    log,
  });
  const { jobs } = config.execution;
  const slots = jobs === 'auto' ? availableParallelism() : jobs;
  const executor = new Executor({ runner, slots, store, clock, log });
  routes.setExecutor(executor);
  started.add('the executor', () => executor.close());

  const liveConfig = new LiveConfig(config, source, routes, log);
  const grpcUrls: string[] = [];
  const httpUrls: string[] = [];
  const admin = new Administrator({
    config,
    liveConfig,
    store,
    cache: routes,
    mount,
    runner,
    executor,
    grpcUrls,
    httpUrls,
    startedAtMs,
  });

  const insight = { config, store, cache: routes, mount, clock, log, started };
  const history = startHistory(insight);
  const { traffic, scrape, ...activity } = startActivity(insight, { executor, startedAtMs });
  observers.push(history.observer, activity.observer);
  const { records } = history;
  const { explanations, ...explainer } = startExplainer(insight, records);
  const ui = startUi(insight, { records, explanations, traffic });
  const services = [history.service, explainer.service, activity.service, ui];

  // Last, so that a client that can connect can also use the mount.
  const server = new GrpcServer({ routes: clientRoutes, outputs: mount.outputs, admin, services, log });
  started.add('the gRPC server', () => server.close());
  started.add('the TCP listeners', () => gate.close());
  for (const address of config.grpc.listen) grpcUrls.push(await server.listenOnTcp(address, gate));
  httpUrls.push(
    ...(await startHttpCache({ config, gate, cache: routes, store, scrape, clock, log }, started)),
  );
  offerCleanBazelrc(directory, { socketPath: config.socketPath, mountPath: mount.path }, log);
  started.add('the flags of bazel clean', () => removeCleanBazelrc(directory));
  await server.listenOnSocket(config.socketPath);

  return {
    grpcUrls,
    httpUrls,
    mountPath: mount.path,
    mountProblem: mount.problem,
    reload: () => liveConfig.reload(),
    stop: () => started.stop(),
  };
}

/** Resolves once the socket accepts. A start that fails leaves nothing running, mounted or locked. */
export async function startDaemon(options: DaemonOptions): Promise<Daemon> {
  const started = new StopOrder(options.log);
  try {
    return await startParts(options, started);
  } catch (error) {
    // A failure to stop is logged there, and the failure to start is the one to report.
    await started.stop().catch(() => undefined);
    throw error;
  }
}
