import { StatusError } from '../../base/status-error.js';
import type { Config } from '../../config/config.js';
import { loadConfig } from '../../config/load-config.js';
import type { admin } from '../../reapi/messages.js';
import { clusterName } from '../../upstream/upstream.js';
import { defaultSocketPath } from '../daemon-client.js';
import { checkAppArmor } from './check-apparmor.js';
import { checkBazel } from './check-bazel.js';
import { checkCluster } from './check-cluster.js';
import { checkDisk } from './check-disk.js';
import { checkFuse } from './check-fuse.js';
import { checkMount } from './check-mount.js';
import { checkSocket } from './check-socket.js';
import { type CheckResult, fault, runCheck } from './check.js';

export interface Options {
  readonly fix?: boolean;
  readonly config?: string;
  readonly bazelConfig?: readonly string[];
}

export interface AppliedFix {
  readonly id: string;
  readonly message: string;
  readonly error?: string;
}

export interface Report {
  readonly checks: readonly CheckResult[];
  readonly fixes: readonly AppliedFix[];
}

/** What one check learns for those after it. */
interface Learnt {
  status?: admin.Status;
  config?: Config;
  instanceName?: string;
}

function checkConfig(named: string | undefined, learnt: Learnt): Promise<CheckResult> {
  return runCheck('config', async () => {
    try {
      const { config, file } = await loadConfig(named, process.env);
      learnt.config = config;
      return file ?? 'no file, so the defaults apply';
    } catch (error) {
      const lines = StatusError.from(error).message.split('\n');
      const remedy = 'correct the file; the checks that depend on it are left out until then';
      return lines.map((line) => fault('config-invalid', line, remedy));
    }
  });
}

async function runChecks(options: Options): Promise<CheckResult[]> {
  const learnt: Learnt = {};
  const socket = await runCheck('socket', () => checkSocket(defaultSocketPath(), learnt));
  const { status } = learnt;
  const basics = [await checkConfig(options.config ?? (status?.configFile || undefined), learnt), socket];
  const { config } = learnt;
  if (!config) return basics;

  const { mount, cache, clusters } = config;
  const mountChecks = mount
    ? [
        runCheck('FUSE', () => checkFuse(mount)),
        runCheck('mount', () => checkMount(mount, cache.directory, status)),
        runCheck('AppArmor', () => checkAppArmor(mount, cache.directory, status)),
      ]
    : [];
  const local = await Promise.all([
    ...mountChecks,
    runCheck('disk', () => checkDisk(cache, status)),
    runCheck('Bazel', () => checkBazel(config, options.bazelConfig, learnt)),
  ]);
  const remote = clusters.map((cluster) =>
    runCheck(clusterName(cluster), (signal) => checkCluster(cluster, config, learnt, signal)),
  );
  return [...basics, ...local, ...(await Promise.all(remote))];
}

export async function examine(options: Options): Promise<Report> {
  const checks = await runChecks(options);
  const fixes: AppliedFix[] = [];
  for (const { id, message, fix } of checks.flatMap((check) => check.findings)) {
    if (!options.fix || !fix) continue;
    const { findings } = await runCheck(id, () => fix().then(() => 'fixed'));
    fixes.push({ id, message, error: findings[0]?.message });
  }
  return { checks: fixes.length > 0 ? await runChecks(options) : checks, fixes };
}
