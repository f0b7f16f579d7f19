import type { Command } from 'commander';
import { StatusError } from '../base/status-error.js';
import { parseDuration } from '../config/units.js';
import type { admin } from '../reapi/messages.js';
import { ExitCode, defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { ProgressLine, formatBytes, formatCount, printJson, printLines, printable } from './terminal.js';

interface FlushOptions {
  readonly stallTimeout: string;
  readonly discard?: boolean;
  readonly json?: boolean;
}

export function queueToJson(queue: admin.IUploadQueue): object {
  const { prefix, waiting, waitingBytes, failed, problem } = queue;
  return { cluster: prefix, waiting, waitingBytes, failed, problem: problem || null };
}

export function describeWaiting({ waiting, waitingBytes }: admin.IUploadQueue): string {
  return `${formatCount(waiting ?? 0, 'upload')} (${formatBytes(waitingBytes ?? 0)})`;
}

function complaintsOf(queue: admin.IUploadQueue): string[] {
  const { name, waiting, problem } = queue;
  const failures = queue.failures ?? [];
  const lines = failures.map(({ kind, digest, failure }) => {
    return `${name} did not get ${kind === 'result' ? 'the result of action' : 'blob'} ${digest}: ${failure}`;
  });
  const unlisted = (queue.failed ?? 0) - failures.length;
  if (unlisted > 0) lines.push(`${name} did not get ${formatCount(unlisted, 'other upload')}`);
  if (waiting)
    lines.push(`still queued for ${name}: ${describeWaiting(queue)}: ${problem || 'nothing moves'}`);
  return lines;
}

function parseStall(text: string): number {
  try {
    return parseDuration(text);
  } catch (error) {
    throw StatusError.from(error).during('--stall-timeout');
  }
}

async function follow(request: admin.IFlushRequest): Promise<admin.IFlushProgress> {
  const { Admin } = await import('../reapi/admin-methods.js');
  const line = new ProgressLine();
  let last: admin.IFlushProgress = {};
  await DaemonClient.with(async (daemon) => {
    for await (const progress of daemon.stream(Admin.flush, request)) {
      last = progress;
      const left = progress.queues.filter(({ waiting }) => waiting);
      const states = left.map(
        (queue) => `${describeWaiting(queue)} left${queue.problem && `: ${queue.problem}`}`,
      );
      line.show([`Sent ${formatBytes(progress.sentBytes)}`, ...states].join('; '));
    }
  }).finally(() => line.clear());
  return last;
}

async function flush({ stallTimeout, discard, json }: FlushOptions): Promise<void> {
  const last = await follow({ stallMs: parseStall(stallTimeout), discards: discard });
  const { sentBytes, discarded } = last;
  const queues = last.queues ?? [];
  const complaints = queues.flatMap(complaintsOf);
  if (complaints.length > 0) process.exitCode = ExitCode.FAILURE;
  if (json) {
    const withFailures = (queue: admin.IUploadQueue): object => ({
      ...queueToJson(queue),
      failures: queue.failures?.map(({ kind, instance, digest, failure }) => ({
        kind,
        instance,
        digest,
        failure,
      })),
    });
    return printJson({ sentBytes, discarded, queues: queues.map(withFailures) });
  }
  for (const complaint of complaints) console.error(`clientd: ${printable(complaint)}`);
  if (discard) printLines([`Discarded ${formatCount(discarded ?? 0, 'upload')}.`]);
  else if (complaints.length === 0) printLines([`Sent ${formatBytes(sentBytes ?? 0)}. Nothing is queued.`]);
}

export function addFlushCommand(program: Command): void {
  defineCommand(program, {
    usage: 'flush',
    description: 'wait for the background uploads; exit with 1 if any was not delivered',
    examples: ['bazel build --config=clientd //... && clientd flush'],
    reports: true,
  })
    .option('--stall-timeout <duration>', 'give up when nothing has moved for this long', '1m')
    .option('--discard', 'drop all that is queued, instead of sending it')
    .action(flush);
}
