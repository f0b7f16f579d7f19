import { existsSync, realpathSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { deadlineExceeded, errnoOf, failedPrecondition } from '../base/status-error.js';
import type { Locations } from '../config/locations.js';
import { removeCleanBazelrc } from '../daemon/clean-bazelrc.js';
import { tryStatus } from './daemon-client.js';
import { KEEPER_LOCK, hasEnded, lockHolder, socketAccepts } from './daemon-process.js';
import { SERVICE, hasService, systemctl } from './systemctl.js';

/** The daemon gives itself 20 s. */
const TERM_TIMEOUT_MS = 25_000;
const KILL_TIMEOUT_MS = 10_000;
const POLL_MS = 25;

export interface StopOutcome {
  /** Nothing if no daemon ran. */
  readonly pid: number | undefined;
  readonly clearedMounts: readonly string[];
}

async function endsOn(signal: NodeJS.Signals, pid: number, timeoutMs: number): Promise<boolean> {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if (errnoOf(error) !== 'ESRCH') throw error;
  }
  const deadlineMs = performance.now() + timeoutMs;
  while (!hasEnded(pid) && performance.now() < deadlineMs) await sleep(POLL_MS);
  return hasEnded(pid);
}

async function end(pid: number): Promise<void> {
  const isOver =
    (await endsOn('SIGTERM', pid, TERM_TIMEOUT_MS)) || (await endsOn('SIGKILL', pid, KILL_TIMEOUT_MS));
  if (!isOver) throw deadlineExceeded(`the daemon (pid ${pid}) did not end, even after SIGKILL`);
}

/** Clears what a killed daemon left, and gives the mounts among that. A live daemon's are left alone. */
export async function clearDeadMounts({ cacheDirectory }: Locations): Promise<string[]> {
  if (!existsSync(cacheDirectory) || lockHolder(cacheDirectory) !== undefined || (await socketAccepts()))
    return [];
  removeCleanBazelrc(cacheDirectory);
  if (process.platform !== 'linux') return [];
  const { MountPoint } = await import('../fuse/mount-point.js');
  return MountPoint.clearLeftovers(realpathSync(cacheDirectory));
}

/** Resolves once the daemon has ended, however it was started. */
export async function ensureStopped(locations: Locations): Promise<StopOutcome> {
  // The pid in a status may be of another namespace, so it serves only where there is no /proc.
  const pid = process.platform === 'linux' ? lockHolder(locations.cacheDirectory) : (await tryStatus())?.pid;
  if (await hasService(locations)) await systemctl(['stop', SERVICE]);
  // First, or it would start another daemon.
  const keeper = lockHolder(locations.cacheDirectory, KEEPER_LOCK);
  if (keeper !== undefined) await end(keeper);
  if (pid === undefined) {
    if (await socketAccepts()) {
      throw failedPrecondition(
        'the daemon is not among the processes seen here; stop it outside the container',
      );
    }
  } else if (!hasEnded(pid)) {
    await end(pid);
  }
  return { pid, clearedMounts: await clearDeadMounts(locations) };
}
