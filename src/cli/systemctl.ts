import { execFile } from 'node:child_process';
import { dirname, join } from 'node:path';
import { failedPrecondition } from '../base/status-error.js';
import { type Locations, findLocations } from '../config/locations.js';

export const SERVICE = 'clientd.service';
/** Starts the unit's status text when the daemon could not start. The reason follows. */
export const FAILED_STATUS = 'Failed: ';
/** Longer than the unit's own limits, so that systemd is the one to say what went wrong. */
const JOB_TIMEOUT_MS = 360_000;
const QUERY_TIMEOUT_MS = 10_000;
const JOB_QUERY_TIMEOUT_MS = 2000;

export function systemctl(args: readonly string[], timeoutMs = JOB_TIMEOUT_MS): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile('systemctl', ['--user', ...args], { cwd: '/', timeout: timeoutMs }, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      reject(failedPrecondition(`systemctl --user ${args.join(' ')}: ${stderr.trim() || error.message}`));
    });
  });
}

function parseAssignments(assignments: readonly string[]): Record<string, string> {
  const pairs = assignments.map((text) => /^(\w+)=(.*)$/s.exec(text)).filter((match) => match !== null);
  return Object.fromEntries(pairs.map(([, name = '', value = '']) => [name, value]));
}

/** systemctl quotes for a shell, as `$'…'` or `"…"`. */
function unquote(text: string): string {
  const [, single, double] = /^(?:\$'(.*)'|"(.*)")$/s.exec(text) ?? [];
  return (single ?? double)?.replace(/\\(.)/g, '$1') ?? text;
}

export async function serviceProperties(...names: string[]): Promise<Record<string, string | undefined>> {
  const output = await systemctl(['show', SERVICE, `--property=${names.join(',')}`], QUERY_TIMEOUT_MS);
  return parseAssignments(output.split('\n'));
}

export async function isServiceProcess(pid: number): Promise<boolean> {
  return (await serviceProperties('MainPID')).MainPID === String(pid);
}

/** Whether systemd is stopping the unit, and not restarting it. Its signal does not say. */
export async function isServiceStopping(): Promise<boolean> {
  const jobs = await systemctl(['list-jobs', '--no-legend', SERVICE], JOB_QUERY_TIMEOUT_MS).catch(() => '');
  return jobs.split(/\s+/).includes('stop');
}

export interface UserManager {
  readonly env: NodeJS.ProcessEnv;
  /** Where it looks for the user's units, which follows its environment and not ours. */
  readonly unitDirectory: string;
}

/** Nothing if no `systemd --user` answers, or if the one that does belongs to another home folder. */
export async function findUserManager({ home }: Locations): Promise<UserManager | undefined> {
  const output = await systemctl(['show-environment'], QUERY_TIMEOUT_MS).catch(() => undefined);
  if (output === undefined) return undefined;
  const quoted = Object.entries(parseAssignments(output.split('\n')));
  const env = Object.fromEntries(quoted.map(([name, value]) => [name, unquote(value)]));
  const theirs = findLocations(env);
  if (theirs.home !== home) return undefined;
  return { env, unitDirectory: join(dirname(theirs.configDirectory), 'systemd/user') };
}

/** Whether the unit is installed, and is the daemon of this cache folder rather than of another. */
export async function hasService(locations: Locations): Promise<boolean> {
  const manager = await findUserManager(locations);
  if (!manager) return false;
  const { LoadState, Environment = '' } = await serviceProperties('LoadState', 'Environment');
  const words = Environment.match(/"(?:[^"\\]|\\.)*"|\S+/g) ?? [];
  const theirs = findLocations({ ...manager.env, ...parseAssignments(words.map(unquote)) });
  return LoadState === 'loaded' && theirs.cacheDirectory === locations.cacheDirectory;
}
