import { chmod, lstat, stat, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { systemClock } from '../../base/clock.js';
import { StatusError, errnoOf } from '../../base/status-error.js';
import type { admin } from '../../reapi/messages.js';
import { tryStatus } from '../daemon-client.js';
import { type Finding, type Verdict, fault, verdictOf } from './check.js';

const ANSWER_TIMEOUT_MS = 5000;

async function checkMode(id: string, path: string, wanted: number): Promise<Finding[]> {
  const stats = await stat(path).catch(() => undefined);
  if (!stats || (stats.mode & 0o777) === wanted) return [];
  const message = `${path} has mode ${(stats.mode & 0o777).toString(8)}, and should be yours alone`;
  return [fault(id, message, `run "chmod ${wanted.toString(8)} ${path}"`, () => chmod(path, wanted))];
}

/** Under the daemon's lock, so that the socket of one that has just started is safe. */
async function removeStale(path: string): Promise<void> {
  const { CacheLock } = await import('../../daemon/cache-lock.js');
  const lock = await CacheLock.acquire(dirname(path), systemClock);
  try {
    if (!(await tryStatus(path, ANSWER_TIMEOUT_MS))) await unlink(path);
  } finally {
    lock.release();
  }
}

async function checkListener(path: string, learnt: { status?: admin.Status }): Promise<Finding[]> {
  try {
    learnt.status = await tryStatus(path, ANSWER_TIMEOUT_MS);
  } catch (error) {
    const message = `${path} does not answer: ${StatusError.from(error).message}`;
    return [fault('socket-not-answering', message, 'run "clientd stop" and "clientd start"')];
  }
  if (learnt.status) return [];
  const message = `${path} is left from a daemon that crashed or was killed`;
  return [fault('socket-stale', message, 'remove it', () => removeStale(path))];
}

export async function checkSocket(path: string, learnt: { status?: admin.Status }): Promise<Verdict> {
  const findings = await checkMode('socket-folder-mode', dirname(path), 0o700);
  const stats = await lstat(path).catch((error: unknown) => errnoOf(error) ?? 'EIO');
  if (stats === 'ENOENT') {
    findings.push(fault('socket-absent', `the daemon is not running: no ${path}`, 'run "clientd start"'));
  } else if (typeof stats === 'string') {
    const remedy = `make ${dirname(path)} a folder of your own`;
    findings.push(fault('socket-unreachable', `${path} cannot be reached (${stats})`, remedy));
  } else if (!stats.isSocket()) {
    findings.push(fault('socket-not-a-socket', `${path} is not a socket`, 'move it away'));
  } else {
    findings.push(...(await checkMode('socket-mode', path, 0o600)), ...(await checkListener(path, learnt)));
  }
  return verdictOf(
    findings,
    `clientd ${learnt.status?.version} (pid ${learnt.status?.pid}) answers at ${path}`,
  );
}
