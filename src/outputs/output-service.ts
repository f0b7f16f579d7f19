import { join } from 'node:path';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { failedPrecondition, invalidArgument, quote } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { Call } from '../reapi/call.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { type outputService as os, outputServiceRev2, unpack } from '../reapi/messages.js';
import type { BlobStore } from '../store/blob-store.js';
import type { Database } from '../store/database.js';
import type { Vfs } from '../vfs/vfs.js';
import { splitArtifactPath } from './artifact-path.js';
import { batchStat } from './batch-stat.js';
import { BlobCheck } from './blob-check.js';
import type { Build } from './build.js';
import { CheckedFolders } from './checked-folders.js';
import { finalizeArtifacts } from './finalize-artifacts.js';
import type { OutputPathRecords } from './output-path-records.js';
import { OutputPaths } from './output-paths.js';
import { type MountPlace, checkOutputPrefix } from './output-prefix.js';
import { ReadHistory } from './read-history.js';
import { Stager } from './stager.js';

const PROTOCOL_VERSION = 1;

/** Where the tree is mounted, or why it is not. */
export type MountState = MountPlace | { readonly problem: string };

export interface OutputServiceOptions {
  readonly vfs: Vfs;
  readonly store: BlobStore;
  readonly database: Database;
  readonly routes: Routes;
  readonly mountState: () => MountState;
  readonly keepForMs: number;
  readonly clock: Clock;
  readonly log: Log;
}

/** Bazel's Output Service. Each output base has a folder in `outputs/`, and at most one running build. */
export class OutputService {
  readonly paths: OutputPaths;
  readonly history: ReadHistory | undefined;
  private readonly records: OutputPathRecords;
  private readonly checked: CheckedFolders;

  constructor(private readonly options: OutputServiceOptions) {
    const mountPath = (): string | undefined => {
      const mount = options.mountState();
      return 'problem' in mount ? undefined : mount.realPath;
    };
    this.paths = new OutputPaths({ ...options, tree: options.vfs.tree, mountPath });
    this.records = this.paths.records;
    const { tree, prefetcher } = options.vfs;
    this.checked = new CheckedFolders(tree, options.clock);
    this.history = prefetcher && new ReadHistory(tree, prefetcher, options.database, options.log);
  }

  async clean(request: os.CleanRequest): Promise<os.ICleanResponse> {
    await this.paths.remove(checkOutputBaseId(request.outputBaseId));
    return {};
  }

  async startBuild(request: os.StartBuildRequest, call: Call): Promise<os.IStartBuildResponse> {
    const { vfs, store, log } = this.options;
    const mount = this.options.mountState();
    if ('problem' in mount) throw failedPrecondition(`clientd has no mount: ${mount.problem}`);
    const prefix = await checkOutputPrefix(request.outputPathPrefix, mount);
    const asked = this.parseBuild(request, prefix.outputs);

    const build = { ...asked, record: await this.paths.begin(asked.record) };
    const rootId = await vfs.tree.changeBehindKernel(() => new Stager(vfs.tree, build).ensureRoot());
    await new BlobCheck(vfs.tree, store, this.checked, build, log).run(rootId, call);

    return { outputPathSuffix: join(prefix.lead, build.record.id) };
  }

  async stageArtifacts(request: os.StageArtifactsRequest, call: Call): Promise<os.IStageArtifactsResponse> {
    const stager = new Stager(this.options.vfs.tree, this.runningBuild(request.buildId), this.history);
    return { responses: await stager.stage(request.artifacts, call) };
  }

  async finalizeArtifacts(
    request: os.FinalizeArtifactsRequest,
    call: Call,
  ): Promise<os.IFinalizeArtifactsResponse> {
    const { vfs, log } = this.options;
    await finalizeArtifacts(vfs, this.runningBuild(request.buildId), request.artifacts, call, log);
    return {};
  }

  async finalizeBuild(request: os.FinalizeBuildRequest): Promise<os.IFinalizeBuildResponse> {
    // Bazel repeats a call whose answer it did not get.
    const isRepeated = this.records
      .all()
      .some(({ buildId, isRunning }) => buildId === request.buildId && !isRunning);
    if (isRepeated && !this.records.running(request.buildId)) return {};
    await this.paths.end(this.runningBuild(request.buildId).record);
    return {};
  }

  async batchStat(request: os.BatchStatRequest, call: Call): Promise<Uint8Array[]> {
    const build = this.runningBuild(request.buildId);
    return batchStat(this.options.vfs.tree, build, request.paths, call);
  }

  private parseBuild(request: os.StartBuildRequest, prefix: string): Build {
    if (request.version !== PROTOCOL_VERSION) {
      throw invalidArgument(
        `clientd speaks version ${PROTOCOL_VERSION} of the Output Service, not ${request.version}`,
      );
    }
    const id = checkOutputBaseId(request.outputBaseId);
    if (request.buildId === '') throw invalidArgument('the build id is empty');
    const other = this.records.running(request.buildId);
    if (other && other.id !== id) {
      throw invalidArgument(
        `the build ${quote(request.buildId)} is running in the output path ${other.id} already`,
      );
    }
    for (const [alias, inside] of Object.entries(request.outputPathAliases)) {
      if (!alias.startsWith('/')) throw invalidArgument(`the alias ${quote(alias)} is not an absolute path`);
      splitArtifactPath(inside);
    }
    const args = unpack(outputServiceRev2.StartBuildArgs, request.args);
    const route = this.options.routes.resolve(args.instanceName, authorityOf(args.remoteCache));
    const fn = DigestFunction.ofRequest(args.digestFunction, undefined);
    const nowMs = this.options.clock.nowMs();
    const record = {
      id,
      buildId: request.buildId,
      isRunning: true,
      route: route.key,
      digestFunction: fn.id,
      prefix,
      aliases: { ...request.outputPathAliases },
      startedAtMs: nowMs,
      lastUsedMs: nowMs,
    };
    return { record, route, fn };
  }

  private runningBuild(buildId: string): Build {
    const record = this.records.running(buildId);
    if (!record)
      throw failedPrecondition(`the build ${quote(buildId)} is not running: it has ended, or never started`);
    return {
      record,
      route: this.options.routes.byKey(record.route),
      fn: DigestFunction.byId(record.digestFunction),
    };
  }
}

function checkOutputBaseId(id: string): string {
  if (/^[\w-][\w.-]{0,127}$/.test(id)) return id;
  throw invalidArgument(
    `${quote(id)} is not an output base id: up to 128 letters, digits, dots, dashes and underscores`,
  );
}

/** The host that Bazel believes it is calling. With `--remote_proxy`, that is the cluster. */
function authorityOf(remoteCache: string): string | undefined {
  if (remoteCache === '' || remoteCache.startsWith('unix:')) return undefined;
  return remoteCache.replace(/^\w+:\/\//, '').split('/')[0];
}
