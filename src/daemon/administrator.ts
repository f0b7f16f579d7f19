import { systemClock, untilAborted } from '../base/clock.js';
import { Code, StatusError, invalidArgument } from '../base/status-error.js';
import type { Cache } from '../cache/cache.js';
import type { Config } from '../config/config.js';
import { manifest } from '../config/manifest.js';
import type { Executor } from '../execution/executor.js';
import type { Administration } from '../grpc/admin-service.js';
import type { LocalRunner } from '../execution/local-runner.js';
import { reproduce } from '../execution/reproduce.js';
import { Fetcher } from '../outputs/fetcher.js';
import { OutputPathList } from '../outputs/output-path-list.js';
import { type Call, ownCall } from '../reapi/call.js';
import { type admin, asBuffer } from '../reapi/messages.js';
import type { Store } from '../store/store.js';
import { describeQueues, flush } from './flush.js';
import type { LiveConfig } from './live-config.js';
import type { Mount } from './mount.js';
import { verify } from './verify.js';

const PROBE_TIMEOUT_MS = 3000;
/** A cluster that refuses the probe for its empty instance name has answered all the same. */
const ANSWERS = new Set<Code>([
  Code.INVALID_ARGUMENT,
  Code.NOT_FOUND,
  Code.UNIMPLEMENTED,
  Code.FAILED_PRECONDITION,
]);

export interface AdministratorParts {
  readonly config: Config;
  readonly liveConfig: LiveConfig;
  readonly runner: LocalRunner;
  readonly store: Store;
  readonly cache: Cache;
  readonly mount: Mount;
  readonly executor: Executor;
  readonly grpcUrls: readonly string[];
  readonly httpUrls: readonly string[];
  readonly startedAtMs: number;
}

/** Gathers what the command line asks for from the parts that have it. */
export class Administrator implements Administration {
  private readonly outputPaths: OutputPathList;

  constructor(private readonly parts: AdministratorParts) {
    this.outputPaths = new OutputPathList(parts.mount.outputs.paths, parts.mount.vfs.tree, parts.store);
  }

  async getStatus({ probesClusters }: admin.GetStatusRequest): Promise<admin.IStatus> {
    const { config, liveConfig, mount, grpcUrls, startedAtMs } = this.parts;
    const clusters = await this.clusters(probesClusters);
    const mountState = mount.state();
    return {
      version: manifest.version,
      pid: process.pid,
      startedAtMs,
      configFile: liveConfig.file,
      socketPath: config.socketPath,
      grpcUrls: [...grpcUrls],
      httpUrls: [...this.parts.httpUrls],
      ...('problem' in mountState ? { mountProblem: mountState.problem } : { mountPath: mountState.path }),
      mountWasTakenOver: mount.takeover?.wasTakenOver,
      takeoverProblem: mount.takeover?.takeoverProblem,
      cache: this.cacheUse(),
      damage: await this.parts.store.setAside.summary(),
      clusters,
      uploadQueues: describeQueues(this.parts.cache.uploads.all),
      executor: this.parts.executor.state(),
      runningBuilds: this.outputPaths.running(),
      outputRoutes: this.outputPaths.routes(),
    };
  }

  async reload(): Promise<admin.IReloadResponse> {
    return { needsRestart: await this.parts.liveConfig.reload() };
  }

  async setOffline({ isOffline, prefixes }: admin.SetOfflineRequest): Promise<admin.ISetOfflineResponse> {
    const isForAll = prefixes.length === 0;
    await this.parts.cache.setOffline(isOffline, isForAll ? undefined : prefixes);
    const clusters = await this.clusters(false);
    return { clusters: clusters.filter(({ prefix }) => isForAll || prefixes.includes(prefix ?? '')) };
  }

  async listOutputPaths(call: Call): Promise<admin.IListOutputPathsResponse> {
    await this.parts.store.settled();
    return { outputPaths: await this.outputPaths.measureAll(call) };
  }

  removeOutputPath(request: admin.RemoveOutputPathRequest): Promise<admin.IOutputPath> {
    return this.outputPaths.remove(request);
  }

  async collectGarbage(
    { targetBytes }: admin.CollectGarbageRequest,
    call: Call,
  ): Promise<admin.ICollectGarbageResponse> {
    if (targetBytes < 0) throw invalidArgument(`${targetBytes} is not a size`);
    const { mount, store } = this.parts;
    const before = this.cacheUse();
    // Whatever was deleted lets go of its pins first.
    await mount.outputs.paths.reclaim();
    await mount.vfs.settle(call.signal);
    await store.shrink(targetBytes, call.signal);
    return { before, after: this.cacheUse() };
  }

  verify({ repairs }: admin.VerifyRequest, { signal }: Call): AsyncIterable<admin.IVerifyProgress> {
    return verify(this.parts.store, this.parts.mount.vfs, { repairs, signal });
  }

  flush(request: admin.FlushRequest, { signal }: Call): AsyncIterable<admin.IFlushProgress> {
    return flush(this.parts.cache.uploads.all, request, systemClock, signal);
  }

  fetch({ paths }: admin.FetchRequest, call: Call): AsyncIterable<admin.IFetchProgress> {
    const { mount, cache, store } = this.parts;
    const bytePaths = paths.map((path) => asBuffer(path).toString('latin1'));
    return new Fetcher(mount.vfs, cache, store).fetch(bytePaths, call);
  }

  runAction(request: admin.RunActionRequest, call: Call): AsyncIterable<admin.IRunActionEvent> {
    return reproduce(this.parts.runner, this.parts.cache, request, call);
  }

  private cacheUse(): admin.ICacheUse {
    return { directory: this.parts.config.cache.directory, ...this.parts.store.usage() };
  }

  private async clusters(probes: boolean): Promise<admin.ICluster[]> {
    const { cache } = this.parts;
    const probed = probes ? cache.clusterStates() : [];
    const outcomes = new Map(
      await Promise.all(
        probed.map(async ({ config: { prefix } }) => [prefix, await this.probe(prefix)] as const),
      ),
    );
    return cache.clusterStates().map(({ config, health, credentials, outage }) => ({
      prefix: config.prefix,
      url: config.url,
      lastSuccessAtMs: health.lastSuccessAtMs,
      lastFailureAtMs: health.lastFailure?.atMs,
      lastFailure: health.lastFailure?.message,
      credentialSource: credentials.source,
      credentialsExpireAtMs: credentials.expiresAtMs,
      ...outcomes.get(config.prefix),
      ...(outage && {
        problem: outage.error.message,
        outage: { sinceMs: outage.sinceMs, isForced: outage.isForced, cause: outage.cause },
      }),
    }));
  }

  private async probe(prefix: string): Promise<admin.ICluster> {
    const signal = AbortSignal.timeout(PROBE_TIMEOUT_MS);
    try {
      await untilAborted(
        Promise.resolve(this.parts.cache.find(prefix)?.capabilities(ownCall(signal))),
        signal,
      );
    } catch (cause) {
      const error = StatusError.from(cause);
      if (!ANSWERS.has(error.code)) {
        const problem = signal.aborted ? `no answer within ${PROBE_TIMEOUT_MS / 1000} s` : error.message;
        return { problem };
      }
    }
    return {};
  }
}
