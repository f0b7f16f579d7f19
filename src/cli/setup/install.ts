import { join } from 'node:path';
import { isObjectEndpoint } from '../../config/object-endpoint.js';
import { Admin } from '../../reapi/admin-methods.js';
import { type BazelRoute, askCanExecute, defaultInstance, findRoute } from '../bazel-route.js';
import { DaemonClient, tryStatus } from '../daemon-client.js';
import { ensureRunning } from '../ensure-running.js';
import { ensureStopped } from '../ensure-stopped.js';
import {
  SERVICE,
  type UserManager,
  findUserManager,
  isServiceProcess,
  serviceProperties,
  systemctl,
} from '../systemctl.js';
import { addImport, fragmentPathOf, renderFragment } from './bazelrc.js';
import { parseClusterOption, writeConfig } from './config-file.js';
import type { SetupChanges } from './setup-changes.js';
import { UNITS, renderUnit } from './unit-files.js';

const RELOAD_TIMEOUT_MS = 60_000;

/** Gives whether a unit changed. */
async function installUnits(changes: SetupChanges, { unitDirectory }: UserManager): Promise<boolean> {
  const written = UNITS.filter((name) =>
    changes.generate(join(unitDirectory, name), renderUnit(name, changes.locations)),
  );
  if (written.length > 0 && !changes.dryRun) await systemctl(['daemon-reload']);
  const { UnitFileState } = await serviceProperties('UnitFileState');
  if (UnitFileState !== 'enabled') await changes.act('enable', SERVICE, () => systemctl(['enable', SERVICE]));
  return written.length > 0;
}

/** Leaves a daemon running on the config in `file`, and under systemd if that is there. */
async function runDaemon(changes: SetupChanges, file: string, isConfigChanged: boolean): Promise<void> {
  const { locations } = changes;
  const manager = await findUserManager(locations);
  const hasNewUnits = manager !== undefined && (await installUnits(changes, manager));
  const subject = manager ? SERVICE : 'the daemon, in the background (no systemd user manager was found)';
  const restart = (): Promise<void> =>
    changes.act('restart', subject, async () => {
      await ensureStopped(locations);
      await ensureRunning(locations);
    });

  const status = await tryStatus();
  if (!status) return changes.act('start', subject, () => ensureRunning(locations));
  const isOutsideUnit = manager !== undefined && !(await isServiceProcess(status.pid));
  if (hasNewUnits || isOutsideUnit || (status.configFile !== '' && status.configFile !== file))
    return restart();

  // Even if we changed nothing, since the user may have, and the bazelrc follows the file.
  let needsRestart: readonly string[] = [];
  const reload = async (): Promise<void> => {
    ({ needsRestart } = await DaemonClient.with((daemon) =>
      daemon.unary(Admin.reload, {}, { timeoutMs: RELOAD_TIMEOUT_MS }),
    ));
  };
  if (isConfigChanged) await changes.act('reload', 'the running daemon', reload);
  else if (!changes.dryRun) await reload();
  if (needsRestart.length > 0) await restart();
}

/** Without an answer, the last one holds. */
async function canExecute(
  changes: SetupChanges,
  route: BazelRoute,
  isRouteServed: boolean,
): Promise<boolean> {
  const { record } = changes;
  const name = route.url;
  // This machine can.
  if (name === undefined) return true;
  const couldExecute = record.executors.includes(name);
  const flag = couldExecute ? '--remote_executor' : '--remote_cache';
  if (!isRouteServed) {
    changes.note(`a real run asks whether ${name} can execute, through the daemon; ${flag} is assumed here`);
    return couldExecute;
  }
  const answer = await askCanExecute(route);
  if (typeof answer !== 'boolean') {
    changes.note(
      `could not ask whether ${name} can execute (${answer.message}); using ${flag} until setup is run again`,
    );
    return couldExecute;
  }
  record.executors = answer ? [name] : [];
  return answer;
}

/** A bucket never executes, but a first question shows what it lacks. */
async function tryBucket(changes: SetupChanges, route: BazelRoute): Promise<void> {
  const answer = await askCanExecute(route);
  if (typeof answer !== 'boolean') changes.note(`builds cannot use the cache yet: ${answer.message}`);
}

export async function install(changes: SetupChanges, clusterOptions: readonly string[]): Promise<void> {
  const { locations, record } = changes;
  const clusters = clusterOptions.map(parseClusterOption);
  const { config, file, isChanged } = await writeConfig(changes, clusters);
  record.prefix = clusters.at(-1)?.prefix ?? record.prefix;
  await runDaemon(changes, file, isChanged);

  const status = await tryStatus();
  if (status?.mountProblem) {
    changes.note(
      `the Output Service is left out until setup is run again, as there is no mount: ${status.mountProblem}`,
    );
  }
  const route = findRoute(config.clusters, defaultInstance(config.clusters, record.prefix));
  const isRouteServed = !changes.dryRun || (status !== undefined && !isChanged);
  const isBucket = config.clusters.some(
    ({ url, endpoint }) => url === route.url && isObjectEndpoint(endpoint),
  );
  if (isBucket && isRouteServed) await tryBucket(changes, route);
  const target = {
    ...route,
    socketPath: config.socketPath,
    mountPath: config.mount && !status?.mountProblem ? config.mount.path : undefined,
    canExecute: !isBucket && (await canExecute(changes, route, isRouteServed)),
  };
  changes.generate(fragmentPathOf(locations), renderFragment(target, locations));
  addImport(changes);
  changes.saveRecord();
}
