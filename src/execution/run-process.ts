import type { Readable } from 'node:stream';
import { type Clock, MAX_TIMER_MS } from '../base/clock.js';
import { errnoOf, unimplemented } from '../base/status-error.js';
import type { re } from '../reapi/messages.js';
import type { ActionRoot } from './action-root.js';
import type { CapturedStream } from './captured-stream.js';
import { SANDBOX_ROOT, type Sandbox } from './sandbox.js';
import type { Exit } from './spawn-session.js';
import { startFailure, supervisorScript } from './supervisor-script.js';

/** The most waiting for downloads that a timeout overlooks. */
const MAX_EXCUSED_MS = 60 * 60 * 1000;
const MIN_CHECK_MS = 10;
/** For the watchdog to end the tree, and for a process that outlives its action to let go of a pipe. */
const GRACE_MS = 2000;
const MAX_REPORT_LENGTH = 4096;

export interface ProcessOptions {
  readonly command: re.ICommand;
  readonly root: ActionRoot;
  readonly sandbox: Sandbox | undefined;
  readonly stdout: CapturedStream;
  readonly stderr: CapturedStream;
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly signal: AbortSignal;
}

export interface ProcessEnd extends Exit {
  readonly isTimedOut: boolean;
  /** The time that counted against the timeout. */
  readonly chargedMs: number;
}

/** Runs the Command's program to its end, and ends whatever it started. */
export async function runProcess(options: ProcessOptions): Promise<ProcessEnd> {
  const { command, root, sandbox, timeoutMs, clock, signal } = options;
  if (process.platform !== 'linux') throw unimplemented('running actions needs Linux');
  const { spawnSession } = await import('./spawn-session.js');
  signal.throwIfAborted();
  const shell = ['/bin/sh', '-s'];
  const script = supervisorScript(command, sandbox ? SANDBOX_ROOT : root.path, !!sandbox);
  const session = spawnSession(sandbox?.around(root.path, shell) ?? shell, script);

  const [stdout, reports, stderr] = session.outputs;
  const closed = Promise.all(session.outputs.map(closeOf));
  options.stdout.follow(stdout);
  options.stderr.follow(stderr);
  let report = '';
  reports.on('data', (chunk: Buffer) => (report = (report + chunk.toString()).slice(0, MAX_REPORT_LENGTH)));

  const startMs = clock.nowMs() - root.waitedMs;
  const waitedBeforeMs = root.waitedMs;
  const charged = (): number =>
    Math.max(0, clock.nowMs() - startMs - Math.min(root.waitedMs, waitedBeforeMs + MAX_EXCUSED_MS));
  const finished = new AbortController();
  const expiry = async (): Promise<'timeout'> => {
    while (charged() < timeoutMs) {
      await clock.sleep(
        Math.min(Math.max(timeoutMs - charged(), MIN_CHECK_MS), MAX_TIMER_MS),
        finished.signal,
      );
    }
    return 'timeout';
  };
  const abort = new Promise<'abort'>((resolve) =>
    signal.addEventListener('abort', () => resolve('abort'), { signal: finished.signal }),
  );
  const cause = await Promise.race([session.exited, expiry(), abort]);
  const chargedMs = charged();
  finished.abort();

  if (typeof cause === 'string' && !sandbox) {
    session.hangUp();
    await withinGrace(session.exited);
  }
  // In a sandbox this group holds process 1, which takes all the others with it.
  killGroup(session.pid);
  session.hangUp();
  const exit = await session.exited;
  await withinGrace(closed);
  for (const output of session.outputs) output.destroy();

  signal.throwIfAborted();
  const failure = cause === 'timeout' ? undefined : startFailure(report, command, !!sandbox);
  if (failure) throw failure;
  return { ...exit, isTimedOut: cause === 'timeout', chargedMs };
}

function closeOf(stream: Readable): Promise<void> {
  return new Promise((resolve) => stream.on('error', () => {}).once('close', resolve));
}

function withinGrace(work: Promise<unknown>): Promise<unknown> {
  let timer: NodeJS.Timeout;
  const grace = new Promise((resolve) => (timer = setTimeout(() => setImmediate(resolve), GRACE_MS)));
  return Promise.race([work, grace]).finally(() => clearTimeout(timer));
}

function killGroup(leader: number): void {
  try {
    process.kill(-leader, 'SIGKILL');
  } catch (error) {
    if (errnoOf(error) !== 'ESRCH' && errnoOf(error) !== 'EPERM') throw error;
  }
}
