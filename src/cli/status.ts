import type { Command } from 'commander';
import type { admin } from '../reapi/messages.js';
import { ExitCode, defineCommand } from './command.js';
import { DaemonClient, isNotRunning } from './daemon-client.js';
import { describeWaiting, queueToJson } from './flush.js';
import { describeOutage, outageToJson } from './offline.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatTable,
  paint,
  printJson,
  printLines,
  printable,
} from './terminal.js';

const CREDENTIAL_SOURCES: Readonly<Record<string, string>> = {
  helper: 'credentials from the helper',
  headers: 'credentials from the config',
  remembered: "a client's credentials remembered",
  netrc: 'credentials from netrc',
  cloud: "credentials left to the cloud's library",
  none: 'no credentials',
};

const timeOrNull = (timeMs: number | null | undefined): string | null =>
  timeMs ? new Date(timeMs).toISOString() : null;

function toJson(status: admin.Status): object {
  const { cache, executor } = status;
  return {
    running: true,
    version: status.version,
    pid: status.pid,
    uptimeSeconds: Math.floor((Date.now() - status.startedAtMs) / 1000),
    configFile: status.configFile || null,
    socket: status.socketPath,
    grpcUrls: status.grpcUrls,
    httpUrls: status.httpUrls,
    mount: { path: status.mountPath || null, problem: status.mountProblem || null },
    takeover: {
      isReady: !!status.mountPath && !status.takeoverProblem,
      wasTakenOver: status.mountWasTakenOver,
      problem: status.takeoverProblem || null,
    },
    cache: {
      directory: cache?.directory,
      maxSizeBytes: cache?.maxSizeBytes,
      usedBytes: cache?.usedBytes,
      pinnedBytes: cache?.pinnedBytes,
      blobs: cache?.blobs,
    },
    damage: status.damage && {
      directory: status.damage.directory,
      losses: status.damage.losses,
      latest: status.damage.latest,
      droppedBlobs: status.damage.droppedBlobs,
    },
    executor: executor && {
      slots: executor.slots,
      running: executor.running,
      queued: executor.queued,
      confined: executor.isConfined,
      sandboxProblem: executor.sandboxProblem || null,
    },
    clusters: status.clusters.map((cluster) => ({
      prefix: cluster.prefix,
      url: cluster.url,
      healthy: !cluster.problem,
      problem: cluster.problem || null,
      offline: outageToJson(cluster.outage),
      lastSuccessAt: timeOrNull(cluster.lastSuccessAtMs),
      lastFailureAt: timeOrNull(cluster.lastFailureAtMs),
      lastFailure: cluster.lastFailure || null,
      credentials: { source: cluster.credentialSource, expiresAt: timeOrNull(cluster.credentialsExpireAtMs) },
    })),
    uploadQueues: status.uploadQueues.map(queueToJson),
    runningBuilds: status.runningBuilds.map(({ buildId, id, name, workspace, startedAtMs }) => ({
      buildId,
      outputPath: id,
      name: name || null,
      workspace: workspace || null,
      startedAt: timeOrNull(startedAtMs),
    })),
  };
}

function describeCredentials({
  credentialSource: source,
  credentialsExpireAtMs: expireAtMs,
}: admin.ICluster): string {
  const text = CREDENTIAL_SOURCES[source ?? ''] ?? `credentials: ${source}`;
  if (!expireAtMs) return text;
  const leftMs = expireAtMs - Date.now();
  return leftMs > 0
    ? `${text}, for ${formatDuration(leftMs)} more`
    : paint('red', `${text}, expired ${formatDuration(-leftMs)} ago`);
}

function describeHealth({ outage, problem }: admin.ICluster): string {
  if (outage) return describeOutage(outage);
  return problem ? paint('red', `failing: ${printable(problem)}`) : paint('green', 'healthy');
}

function describeCluster(cluster: admin.ICluster): string[] {
  const health = describeHealth(cluster);
  const credentials = cluster.url?.startsWith('file:') ? '' : `; ${describeCredentials(cluster)}`;
  return ['Cluster', `${cluster.prefix || '(default)'}, ${cluster.url}: ${health}${credentials}`];
}

function describeQueue(queue: admin.IUploadQueue): string[] {
  const { prefix, waiting, problem, failed } = queue;
  const states = [
    waiting ? `${describeWaiting(queue)} queued` : 'nothing queued',
    problem && paint('yellow', `waiting: ${printable(problem)}`),
    failed && paint('red', `${failed} not delivered (see "clientd flush")`),
  ];
  return ['Uploads', `${prefix || '(default)'}: ${states.filter(Boolean).join('; ')}`];
}

function describeTakeover({ mountWasTakenOver, takeoverProblem }: admin.Status): string {
  if (takeoverProblem) return `no, the next daemon mounts afresh: ${printable(takeoverProblem)}`;
  return `the mount outlives this daemon${mountWasTakenOver ? ', as it did the last' : ''}`;
}

function describeExecutor({
  slots,
  running,
  queued,
  isConfined,
  sandboxProblem,
}: admin.IExecutorState): string[] {
  const confinement = isConfined
    ? 'confined by bubblewrap'
    : paint('yellow', `unconfined: ${printable(sandboxProblem ?? '')}`);
  return [
    'Executor',
    `${formatCount(slots ?? 0, 'slot')}, ${running} running, ${queued} queued; ${confinement}`,
  ];
}

function describeDamage({ directory, losses, latest, droppedBlobs }: admin.IDamage): string[][] {
  const rows: string[][] = [];
  if (droppedBlobs)
    rows.push(['Damage', `dropped ${formatCount(droppedBlobs, 'blob')} that nothing had pinned`]);
  if (!losses) return rows;
  const advice = `${formatCount(losses, 'report')} in ${directory}; delete that folder once you have what you need`;
  return [...rows, ['Damage', paint('red', advice)], ...(latest ?? []).map((line) => ['', printable(line)])];
}

function toLines(status: admin.Status): string[] {
  const { cache, clusters, runningBuilds } = status;
  const since = (timeMs: number | null | undefined): string => formatDuration(Date.now() - (timeMs ?? 0));
  const use = `${formatBytes(cache?.usedBytes ?? 0)} of ${formatBytes(cache?.maxSizeBytes ?? 0)}`;
  const describeBuild = (build: admin.IOutputPath): string[] => [
    'Build',
    `${printable(build.workspace || build.name || build.id || '')}, for ${since(build.startedAtMs)}`,
  ];
  return formatTable([
    ['clientd', `${status.version}, pid ${status.pid}, up ${since(status.startedAtMs)}`],
    ['Config', status.configFile || 'the defaults'],
    ['Socket', status.socketPath],
    ...status.grpcUrls.map((url) => ['TCP', url]),
    ...status.httpUrls.map((url) => ['HTTP', url]),
    ['Mount', status.mountPath || paint('yellow', `none: ${printable(status.mountProblem)}`)],
    ...(status.mountPath ? [['Takeover', describeTakeover(status)]] : []),
    [
      'Cache',
      `${use}, ${formatBytes(cache?.pinnedBytes ?? 0)} pinned, ${formatCount(cache?.blobs ?? 0, 'blob')}`,
    ],
    ...describeDamage(status.damage ?? {}),
    ...(status.executor ? [describeExecutor(status.executor)] : []),
    ...(clusters.length > 0
      ? clusters.map(describeCluster)
      : [['Cluster', 'none: everything stays on this machine']]),
    ...status.uploadQueues.map(describeQueue),
    ...(runningBuilds.length > 0 ? runningBuilds.map(describeBuild) : [['Build', 'none running']]),
  ]);
}

async function status({ json }: { json?: boolean }): Promise<void> {
  try {
    const answer = await DaemonClient.with((daemon) => daemon.status(true));
    if (json) printJson(toJson(answer));
    else printLines(toLines(answer));
  } catch (error) {
    if (!json || !isNotRunning(error)) throw error;
    printJson({ running: false });
    process.exitCode = ExitCode.NOT_RUNNING;
  }
}

export function addStatusCommand(program: Command): void {
  defineCommand(program, {
    usage: 'status',
    description:
      'show the daemon, its mount, cache, executor, clusters and builds; exit with 3 if it is not running',
    examples: ['clientd status', 'clientd status --json | jq .pid'],
    reports: true,
  }).action(status);
}
