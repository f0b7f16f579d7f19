import { realpath } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { StatusError } from '../../base/status-error.js';
import { RoutingTable } from '../../cache/routing-table.js';
import type { Config } from '../../config/config.js';
import { findLocations } from '../../config/locations.js';
import { MountPoint } from '../../fuse/mount-point.js';
import { findWorkspace } from '../find-workspace.js';
import { fragmentPathOf } from '../setup/bazelrc.js';
import { findBazelVersion, lacksOutputService } from './bazel-version.js';
import { Bazelrc, type Flag } from './bazelrc.js';
import { type Finding, type Verdict, fault, verdictOf } from './check.js';

const SERVICE = 'experimental_remote_output_service';
const PREFIX = `${SERVICE}_output_path_prefix`;
const ENDPOINTS = ['remote_executor', 'remote_cache', 'remote_proxy', SERVICE];
const MENDED_BY_SETUP = [
  'bazel-wrong-socket',
  'bazel-wrong-prefix',
  'bazel-service-without-mount',
  'bazel-instance-name',
];
const UNEXPANDED = /^(?:unix:\/*)?(~|\$\{?\w+|%workspace%)/;

type Settings = ReadonlyMap<string, Flag>;

function checkExpansion({ name, value, place }: Flag, { socketPath, mount }: Config): Finding[] {
  const literal = [...ENDPOINTS, PREFIX].includes(name) && UNEXPANDED.exec(value)?.[1];
  if (!literal) return [];
  const right = name === PREFIX ? `${mount ? mount.path : 'MOUNT'}/outputs` : `unix:${socketPath}`;
  const message = `${place}: Bazel does not expand ${literal.replace('{', '')} in --${name}`;
  return [fault('bazel-unexpanded-path', message, `write the path in full: --${name}=${right}`)];
}

/** With the symlinks of its folder resolved, since the socket itself may be absent. */
async function canonical(path: string): Promise<string> {
  return join(await realpath(dirname(path)).catch(() => dirname(path)), basename(path));
}

async function isOurSocket({ value }: Flag, { socketPath }: Config, base: string): Promise<boolean> {
  if (!value.startsWith('unix:')) return false;
  return (await canonical(resolve(base, value.slice('unix:'.length)))) === (await canonical(socketPath));
}

/** A cache at some other socket is the user's business, unless that looks meant for a client daemon. */
function isMeantForUs({ name, value }: Flag): boolean {
  return (
    !UNEXPANDED.test(value) && value.startsWith('unix:') && (name === SERVICE || value.includes('clientd'))
  );
}

function checkPrefix(service: Flag, prefix: Flag | undefined, { mount, cache }: Config): Finding[] {
  if (!mount) {
    const message = `${service.place}: the Output Service needs the mount, which the config turns off`;
    return [fault('bazel-service-without-mount', message, `remove "mount": false, or --${SERVICE}`)];
  }
  const remedy = `set --${PREFIX}=${mount.path}/outputs`;
  if (!prefix)
    return [fault('bazel-wrong-prefix', `${service.place}: the Output Service has no prefix`, remedy)];
  if (UNEXPANDED.test(prefix.value)) return [];
  const locate = (path: string): string => MountPoint.locate({ ...mount, path }, cache.directory).path;
  const { value, place } = prefix;
  if (value.startsWith('/') && basename(value) === 'outputs' && locate(dirname(value)) === locate(mount.path))
    return [];
  return [fault('bazel-wrong-prefix', `${place}: ${value} is not the mount's outputs folder`, remedy)];
}

function checkService(service: Flag, settings: Settings, config: Config): Finding[] {
  const findings = checkPrefix(service, settings.get(PREFIX), config);
  if (!settings.has('remote_cache') && !settings.has('remote_executor')) {
    const message = `${service.place}: the Output Service needs a remote cache or executor`;
    findings.push(
      fault('bazel-service-without-cache', message, `set --remote_cache=unix:${config.socketPath}`),
    );
  }
  const diskCache = settings.get('disk_cache');
  if (diskCache) {
    const message = `${diskCache.place}: Bazel ignores --disk_cache with the Output Service`;
    findings.push(
      fault('bazel-disk-cache', message, 'add an empty --disk_cache= after it; clientd is the cache'),
    );
  }
  return findings;
}

function checkInstanceName({ value, place }: Flag, { clusters }: Config): Finding[] {
  try {
    new RoutingTable(clusters).lookUp(value);
    return [];
  } catch (error) {
    const remedy = 'start --remote_instance_name with a route, or add the cluster to the config';
    return [fault('bazel-instance-name', `${place}: ${StatusError.from(error).message}`, remedy)];
  }
}

/** An edit would make `setup` leave its file alone for good. */
function leaveToSetup(finding: Finding): Finding {
  const isInFragment = finding.message.startsWith(`${fragmentPathOf(findLocations(process.env))}:`);
  if (!isInFragment || !MENDED_BY_SETUP.includes(finding.id)) return finding;
  return { ...finding, remedy: 'run "clientd setup", which writes that file anew' };
}

async function readRcFiles(workspace: string | undefined): Promise<Bazelrc> {
  const rc = new Bazelrc(workspace);
  const folders = [workspace, findLocations(process.env).home].filter((folder) => folder !== undefined);
  const files = ['/etc/bazel.bazelrc', ...folders.map((folder) => join(folder, '.bazelrc'))];
  for (const file of new Set(files)) await rc.read(file);
  return rc;
}

/** Reads files only: no Bazel is run. */
export async function checkBazel(
  config: Config,
  configNames: readonly string[] | undefined,
  learnt: { instanceName?: string },
): Promise<Verdict> {
  const workspace = await findWorkspace();
  const rc = await readRcFiles(workspace);
  const findings = [...rc.findings, ...rc.flags.flatMap((flag) => checkExpansion(flag, config))];
  for (const name of configNames ?? []) {
    if (rc.flags.some((flag) => flag.config === name)) continue;
    findings.push(
      fault('bazel-config-undefined', `no rc file defines --config=${name}`, 'check its spelling'),
    );
  }
  const settings = new Map(
    [...rc.effective(configNames ?? ['clientd'])].filter(([, { value }]) => value !== ''),
  );

  const ours = new Set<string>();
  for (const flag of ENDPOINTS.flatMap((name) => settings.get(name) ?? [])) {
    if (await isOurSocket(flag, config, workspace ?? '/')) ours.add(flag.name);
    else if (isMeantForUs(flag)) {
      const message = `${flag.place}: ${flag.value} is not the daemon's socket`;
      findings.push(fault('bazel-wrong-socket', message, `set --${flag.name}=unix:${config.socketPath}`));
    }
  }
  const service = settings.get(SERVICE);
  if (service) findings.push(...checkService(service, settings, config));
  const instance = settings.get('remote_instance_name');
  if (instance && (ours.has('remote_cache') || ours.has('remote_executor'))) {
    learnt.instanceName = instance.value;
    findings.push(...checkInstanceName(instance, config));
  }

  const version = workspace === undefined ? undefined : await findBazelVersion(workspace);
  if (service && version && lacksOutputService(version)) {
    const message = `Bazel ${version.label}, from ${version.source}, has no Output Service`;
    findings.push(fault('bazel-too-old', message, `use Bazel 7.2 or later, or drop the --${SERVICE} flags`));
  }
  const where = workspace === undefined ? 'not in a workspace' : `version ${version?.label ?? 'unknown'}`;
  const use =
    ours.size > 0
      ? 'the rc files lead to the daemon'
      : 'no rc file leads to the daemon (see "clientd setup")';
  return verdictOf(findings.map(leaveToSetup), `${where}; ${use}`);
}
