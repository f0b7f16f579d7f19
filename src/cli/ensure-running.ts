import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, fstatSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type StatusError,
  deadlineExceeded,
  failedPrecondition,
  invalidArgument,
} from '../base/status-error.js';
import type { Locations } from '../config/locations.js';
import { ExitCode } from './command.js';
import { CLIENTD_COMMAND, KEEPER_LOCK, lockHolder, socketAccepts } from './daemon-process.js';
import { FAILED_STATUS, SERVICE, hasService, serviceProperties, systemctl } from './systemctl.js';
import { ProgressLine } from './terminal.js';
import { readIfPresent } from '../base/user-file.js';

const START_TIMEOUT_MS = 300_000;
const REASON_TIMEOUT_MS = 10_000;
const POLL_MS = 50;
const MAX_REASON_LINES = 20;
const MAX_SPAWNS = 3;

export type StartOutcome = 'running' | 'systemd' | 'background';

export function logPathOf({ cacheDirectory }: Locations): string {
  return join(cacheDirectory, 'clientd.log');
}

function startFailure(exitCode: number | null, reason: string): StatusError {
  const message = `the daemon did not start:\n${reason}`;
  return exitCode === ExitCode.USAGE ? invalidArgument(message) : failedPrecondition(message);
}

/** systemd clears the status text for each new try, so it may take a few looks to find one that has failed. */
async function findServiceFailure(): Promise<StatusError | undefined> {
  const deadlineMs = performance.now() + REASON_TIMEOUT_MS;
  while (performance.now() < deadlineMs) {
    const unit = await serviceProperties('StatusText', 'ExecMainStatus', 'ActiveState');
    if (unit.StatusText?.startsWith(FAILED_STATUS))
      return startFailure(Number(unit.ExecMainStatus), unit.StatusText.slice(FAILED_STATUS.length));
    if (unit.ActiveState !== 'activating') break;
    await sleep(POLL_MS);
  }
  return undefined;
}

/** Fails with the daemon's own reason, if it gave one. */
export async function runServiceJob(job: 'start' | 'restart'): Promise<void> {
  // After a crash loop, systemd refuses to start the unit for a while. It has nothing to reset otherwise.
  await systemctl(['reset-failed', SERVICE]).catch(() => undefined);
  try {
    await systemctl([job, SERVICE]);
  } catch (error) {
    throw (await findServiceFailure().catch(() => undefined)) ?? error;
  }
}

/** Whether the socket came to accept while `isAlive` held. */
async function acceptsInTime(locations: Locations, isAlive: () => boolean): Promise<boolean> {
  const deadlineMs = performance.now() + START_TIMEOUT_MS;
  while (!(await socketAccepts())) {
    if (!isAlive()) return false;
    if (performance.now() > deadlineMs) {
      const limit = `${START_TIMEOUT_MS / 1000} s`;
      throw deadlineExceeded(
        `the daemon is not ready after ${limit}; see ${logPathOf(locations)}, or run "clientd stop"`,
      );
    }
    await sleep(POLL_MS);
  }
  return true;
}

async function startInBackground(locations: Locations, spawnsLeft = MAX_SPAWNS): Promise<void> {
  const logPath = logPathOf(locations);
  mkdirSync(locations.cacheDirectory, { recursive: true, mode: 0o700 });
  const logFd = openSync(logPath, 'a', 0o600);
  const oldSizeBytes = fstatSync(logFd).size;
  const [node, script] = CLIENTD_COMMAND;
  const keeper = process.platform === 'linux' ? ['keep', '--'] : [];
  const child = spawn(node, [script, ...keeper, 'serve', '--stderr-file', logPath], {
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'ignore', logFd],
  });
  closeSync(logFd);
  await once(child, 'spawn');
  child.unref();

  // Of two starts at once, one child loses the lock. Its parent waits for that, lest it outlive a "stop".
  const isChildAlive = (): boolean => child.exitCode === null && child.signalCode === null;
  const holder = (): number | undefined =>
    lockHolder(locations.cacheDirectory, KEEPER_LOCK) ?? lockHolder(locations.cacheDirectory);
  if (await acceptsInTime(locations, () => isChildAlive() || holder() !== undefined)) {
    const winner = holder();
    if (winner !== undefined && winner !== child.pid && isChildAlive()) {
      child.ref();
      child.kill('SIGKILL');
      await once(child, 'exit');
    }
    return;
  }

  const log = readIfPresent(logPath) ?? Buffer.alloc(0);
  const written = log
    .subarray(log.length < oldSizeBytes ? 0 : oldSizeBytes)
    .toString()
    .trim();
  // The lock was held by a daemon that was on its way out.
  if (written.includes('another daemon') && spawnsLeft > 1)
    return startInBackground(locations, spawnsLeft - 1);
  const lines = written
    .replace(/^clientd: /gm, '')
    .split('\n')
    .slice(-MAX_REASON_LINES);
  throw startFailure(
    child.exitCode,
    lines.join('\n') || `it ended with ${child.signalCode ?? child.exitCode}`,
  );
}

/** Resolves once the socket accepts, and says what that took. */
export async function ensureRunning(locations: Locations): Promise<StartOutcome> {
  if (await socketAccepts()) return 'running';
  const progress = new ProgressLine();
  progress.show('Starting clientd…');
  try {
    const isKept = (): boolean => lockHolder(locations.cacheDirectory, KEEPER_LOCK) !== undefined;
    if (await acceptsInTime(locations, isKept)) return 'running';
    if (await hasService(locations)) {
      await runServiceJob('start');
      return 'systemd';
    }
    await startInBackground(locations);
    return 'background';
  } finally {
    progress.clear();
  }
}
