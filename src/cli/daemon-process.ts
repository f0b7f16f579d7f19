import { readFileSync, readdirSync, readlinkSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DaemonClient, isNotRunning } from './daemon-client.js';

/** In full: a service's PATH may lack `clientd`, or lead to another Node. */
export const CLIENTD_COMMAND = [
  process.execPath,
  fileURLToPath(new URL('main.js', import.meta.url)),
] as const;

export const KEEPER_LOCK = 'keeper.lock';

export async function socketAccepts(): Promise<boolean> {
  try {
    return await DaemonClient.with(() => Promise.resolve(true));
  } catch (error) {
    if (isNotRunning(error)) return false;
    throw error;
  }
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/**
 * The daemon's pid, even if it is starting, stopping or stuck. The lock file outlives its daemon and pids are
 * reused, so the process must also have that file open.
 */
export function lockHolder(cacheDirectory: string, name = 'lock'): number | undefined {
  return attempt(() => {
    const lock = realpathSync(join(cacheDirectory, name));
    const pid = Number(readFileSync(lock, 'utf8'));
    const isLock = (fd: string): boolean => attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) === lock;
    return readdirSync(`/proc/${pid}/fd`).some(isLock) ? pid : undefined;
  });
}

/** A zombie has ended: in a container, nothing may ever collect it. */
export function hasEnded(pid: number): boolean {
  if (!attempt(() => process.kill(pid, 0))) return true;
  return /^State:\s+Z/m.test(attempt(() => readFileSync(`/proc/${pid}/status`, 'latin1')) ?? '');
}
