import type { Command } from 'commander';
import { findLocations } from '../config/locations.js';
import { defineCommand } from './command.js';
import { clearDeadMounts, ensureStopped } from './ensure-stopped.js';
import { printJson, printLines } from './terminal.js';

async function stop({ json, deadMountOnly }: { json?: boolean; deadMountOnly?: boolean }): Promise<void> {
  const locations = findLocations(process.env);
  const { pid, clearedMounts } = deadMountOnly
    ? { pid: undefined, clearedMounts: await clearDeadMounts(locations) }
    : await ensureStopped(locations);
  if (json) return printJson({ stopped: pid !== undefined, pid, clearedMounts });
  if (!deadMountOnly)
    printLines([pid === undefined ? 'clientd is not running.' : `clientd stopped (pid ${pid}).`]);
  printLines(clearedMounts.map((path) => `Cleared the dead mount at ${path}.`));
}

export function addStopCommand(program: Command): void {
  defineCommand(program, {
    usage: 'stop',
    description: 'stop the daemon, wait for its end, and clear a dead mount',
    examples: ['clientd stop'],
    reports: true,
  })
    .option('--dead-mount-only', 'clear what a killed daemon left, and leave a running one alone')
    .action(stop);
}
