import { StatusError, failedPrecondition } from '../base/status-error.js';
import { isLocalInstance } from '../cache/routing-table.js';
import { parseEndpoint } from '../config/endpoint.js';
import { type Locations, findLocations } from '../config/locations.js';
import type { admin } from '../reapi/messages.js';
import { BazelArguments } from './bazel-arguments.js';
import { type LogFlags, NO_LOG_FLAGS, type OutputsPlace, logFlags } from './bazel-log-flags.js';
import { cleanFlags } from '../daemon/bazel-flags.js';
import { askCanExecute, defaultInstance, findRoute } from './bazel-route.js';
import { DaemonClient, defaultSocketPath, tryStatus } from './daemon-client.js';
import { findBazelVersion, lacksOutputService } from './doctor/bazel-version.js';
import { ensureRunning } from './ensure-running.js';
import { findWorkspace } from './find-workspace.js';
import { replaceProcess } from './replace-process.js';
import { readSetupRecord } from './setup-record.js';
import { printable } from './terminal.js';

/** As a shell has it, and unlike any of Bazel's own. */
const EXIT_NOT_FOUND = 127;
/** For a command that needs no daemon. */
const ASIDE_TIMEOUT_MS = 1000;

function warn(message: string): void {
  console.error(`clientd: ${printable(message)}`);
}

/** Nothing if Bazel cannot use it: one before 7.2 would refuse the Output Service's flags. */
async function usableMount({ mountPath, mountProblem }: admin.Status): Promise<string | undefined> {
  if (mountProblem) warn(`outputs stay on the disk, as there is no mount: ${mountProblem}`);
  if (!mountPath) return undefined;
  const version = await findBazelVersion((await findWorkspace()) ?? '/').catch(() => undefined);
  if (!version || !lacksOutputService(version)) return mountPath;
  warn(`outputs stay on the disk, as Bazel ${version.label} has no Output Service, which came in 7.2`);
  return undefined;
}

async function chooseFlags(
  args: BazelArguments,
  status: admin.Status,
  locations: Locations,
): Promise<string[]> {
  const served = { socketPath: defaultSocketPath(), mountPath: await usableMount(status) };
  if (args.command === 'clean') return cleanFlags(served);
  const namesEndpoint = args.endpoints.length > 0;
  if (namesEndpoint && !args.mentionsSocket(served.socketPath)) return args.flagsFor(served);
  // Through a proxy, the host picks the cluster and the instance name is the cluster's own.
  if (namesEndpoint && args.valueOf('remote_proxy')) return args.flagsFor(served);

  const clusters = status.clusters.map(({ prefix, url }) => ({
    prefix: prefix ?? '',
    url: url ?? '',
    endpoint: parseEndpoint(url ?? '', locations.home),
  }));
  const record = readSetupRecord(locations);
  const route = findRoute(
    clusters,
    args.valueOf('remote_instance_name') ?? defaultInstance(clusters, record.prefix),
  );
  let canExecute = namesEndpoint ? false : await askCanExecute(route);
  if (typeof canExecute !== 'boolean') {
    const { message } = canExecute;
    canExecute = record.executors.includes(route.url ?? '');
    warn(
      `could not ask whether the cluster can execute (${message}); using --remote_${canExecute ? 'executor' : 'cache'}`,
    );
  }
  return args.flagsFor({ ...served, ...route, canExecute });
}

function placeOfOutputs(args: BazelArguments, status: admin.Status | undefined): OutputsPlace {
  if (!status || (args.endpoints.length > 0 && !args.mentionsSocket(defaultSocketPath())))
    return 'past the daemon';
  const isLocal = status.clusters.length === 0 || isLocalInstance(args.valueOf('remote_instance_name') ?? '');
  const isLazy = status.mountPath !== '' && args.valueOf('experimental_remote_output_service') !== '';
  return isLazy && !isLocal ? 'remote' : 'here';
}

async function chooseLogFlags(
  args: BazelArguments,
  buildStatus: admin.Status | undefined,
  locations: Locations,
): Promise<LogFlags> {
  try {
    // Any command may start the server that a later build uses.
    const status = buildStatus ?? (await tryStatus(undefined, ASIDE_TIMEOUT_MS).catch(() => undefined));
    return await logFlags(args, locations, placeOfOutputs(args, status));
  } catch (error) {
    warn(`this build keeps no execution log for "clientd explain": ${StatusError.from(error).message}`);
    return NO_LOG_FLAGS;
  }
}

/** Returns only if Bazel cannot be run. */
export async function runBazel(words: readonly string[]): Promise<void> {
  const locations = findLocations(process.env);
  const args = new BazelArguments(words, locations.home);
  if (args.takesBuildFlags || args.mentionsSocket(defaultSocketPath())) await ensureRunning(locations);
  const status = args.takesBuildFlags ? await DaemonClient.with((daemon) => daemon.status()) : undefined;
  const flags = status ? await chooseFlags(args, status, locations) : [];
  const log = await chooseLogFlags(args, status, locations);
  for (const program of ['bazel', 'bazelisk']) {
    const errno = replaceProcess(program, [...log.startup, ...args.with([...flags, ...log.command])]);
    if (errno !== 'ENOENT') throw failedPrecondition(`cannot run ${program} from PATH: ${errno}`);
  }
  warn('neither bazel nor bazelisk is on PATH');
  process.exitCode = EXIT_NOT_FOUND;
}
