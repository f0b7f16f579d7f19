import type { Command } from 'commander';
import { findLocations } from '../config/locations.js';
import type { admin } from '../reapi/messages.js';
import { ExitCode, defineCommand } from './command.js';
import { DaemonClient, isNotRunning } from './daemon-client.js';
import {
  ProgressLine,
  formatBytes,
  formatCount,
  formatNumber,
  paint,
  printJson,
  printLines,
  printable,
} from './terminal.js';

const MAX_LISTED = 10_000;

async function* runCheck(repairs: boolean): AsyncIterable<admin.IVerifyProgress> {
  const daemon = await DaemonClient.connect().catch((error: unknown) => {
    if (!isNotRunning(error)) throw error;
  });
  if (daemon) {
    const { Admin } = await import('../reapi/admin-methods.js');
    try {
      yield* daemon.stream(Admin.verify, { repairs });
    } finally {
      daemon.close();
    }
    return;
  }
  const { verifyStopped } = await import('../daemon/verify.js');
  const { systemClock } = await import('../base/clock.js');
  const { createLog } = await import('../base/log.js');
  const directory = findLocations(process.env).cacheDirectory;
  const { signal } = new AbortController();
  yield* verifyStopped({ directory, clock: systemClock, log: createLog('silent') }, { repairs, signal });
}

async function verify({ repair = false, json }: { repair?: boolean; json?: boolean }): Promise<void> {
  const total = { blobs: 0, bytes: 0, names: 0, problems: 0, repaired: 0 };
  const findings: object[] = [];
  const line = new ProgressLine();
  try {
    for await (const progress of runCheck(repair)) {
      total.blobs = progress.blobs ?? 0;
      total.bytes = progress.bytes ?? 0;
      total.names = progress.names ?? 0;
      for (const { subject, problem, isRepaired } of progress.findings ?? []) {
        total.problems++;
        if (isRepaired) total.repaired++;
        if (findings.length < MAX_LISTED) findings.push({ subject, problem, repaired: !!isRepaired });
        if (json) continue;
        line.clear();
        const verdict = isRepaired ? paint('yellow', 'repaired') : paint('red', 'damaged ');
        printLines([`${verdict}  ${printable(`${subject}: ${problem}`)}`]);
      }
      const blobs = `${formatNumber(total.blobs)} of ${formatCount(progress.totalBlobs ?? 0, 'blob')}`;
      line.show(`Checked ${blobs} (${formatBytes(total.bytes)}) and ${formatCount(total.names, 'name')}`);
    }
  } finally {
    line.clear();
  }
  if (total.repaired < total.problems) process.exitCode = ExitCode.FAILURE;
  if (json) return printJson({ ...total, findings });

  const checked = `${formatCount(total.blobs, 'blob')} (${formatBytes(total.bytes)}) and ${formatCount(total.names, 'name')}`;
  const outcome =
    total.problems === 0
      ? 'no damage'
      : `${formatCount(total.problems, 'problem')}, ${total.repaired} repaired`;
  printLines([`Checked ${checked}: ${outcome}.`]);
  if (!repair && total.repaired < total.problems)
    printLines(['"clientd verify --repair" drops what can be fetched again, and sets aside the rest.']);
}

export function addVerifyCommand(program: Command): void {
  defineCommand(program, {
    usage: 'verify',
    description: 'check every blob and file, with or without the daemon; exit with 1 if damage remains',
    examples: ['clientd verify', 'clientd verify --repair'],
    reports: true,
  })
    .option(
      '--repair',
      'drop damaged blobs, and move what cannot be fetched again to damaged/ in the cache folder',
    )
    .action(verify);
}
