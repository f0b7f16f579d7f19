import type { Command } from 'commander';
import { StatusError } from '../base/status-error.js';
import { parseSize } from '../config/units.js';
import { ExitCode, defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { formatBytes, formatCount, printJson, printLines } from './terminal.js';

function parseTarget(text: string | undefined): number {
  try {
    return text === undefined ? 0 : parseSize(text);
  } catch (error) {
    throw StatusError.from(error).during('--to');
  }
}

async function gc({ to, json }: { to?: string; json?: boolean }): Promise<void> {
  const targetBytes = parseTarget(to);
  const { Admin } = await import('../reapi/admin-methods.js');
  const { before, after } = await DaemonClient.with((daemon) =>
    daemon.unary(Admin.collectGarbage, { targetBytes }),
  );
  const usedBytes = after?.usedBytes ?? 0;
  const pinnedBytes = after?.pinnedBytes ?? 0;
  const freedBytes = Math.max((before?.usedBytes ?? 0) - usedBytes, 0);
  const removedBlobs = Math.max((before?.blobs ?? 0) - (after?.blobs ?? 0), 0);
  const fallsShort = targetBytes > 0 && usedBytes > targetBytes;
  if (fallsShort) process.exitCode = ExitCode.FAILURE;
  if (json) return printJson({ freedBytes, removedBlobs, usedBytes, pinnedBytes });

  printLines([
    `Freed ${formatBytes(freedBytes)} (${formatCount(removedBlobs, 'blob')}). The cache now takes ${formatBytes(usedBytes)}.`,
  ]);
  if (!fallsShort && targetBytes > 0) return;
  printLines([
    `Of that, ${formatBytes(pinnedBytes)} exist only here and are pinned by outputs or scratch files (see "clientd outputs").`,
    'The rest is in use, or is the database, whose free room is reused.',
  ]);
}

export function addGcCommand(program: Command): void {
  defineCommand(program, {
    usage: 'gc',
    description:
      'free space while serving, least recently used blobs first; exit with 1 if --to is not reached',
    examples: ['clientd gc --to 5GiB'],
    reports: true,
  })
    .option('--to <size>', 'stop at this size (default: evict all that is not pinned)')
    .action(gc);
}
