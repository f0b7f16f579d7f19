import type { Command } from 'commander';
import { unavailable } from '../base/status-error.js';
import { findLocations } from '../config/locations.js';
import { defineCommand } from './command.js';
import { tryStatus } from './daemon-client.js';
import { ensureRunning, logPathOf } from './ensure-running.js';
import { paint, printJson, printLines } from './terminal.js';

export async function start({ json }: { json?: boolean }, ifRunning: 'running' | 'restarted'): Promise<void> {
  const locations = findLocations(process.env);
  const found = await ensureRunning(locations);
  const outcome = found === 'running' ? ifRunning : found;
  const status = await tryStatus();
  if (!status) throw unavailable('the daemon stopped just after it started; run "clientd doctor"');
  const { pid, socketPath, mountPath, mountProblem } = status;
  if (json) return printJson({ outcome, pid, socketPath, mountPath, mountProblem });
  const how = {
    running: 'is running already',
    restarted: 'restarted',
    systemd: 'started through systemd',
    background: 'started in the background',
  };
  printLines([
    `clientd ${how[outcome]} (pid ${pid}).`,
    `  Socket   ${socketPath}`,
    `  Mount    ${mountPath || paint('yellow', `none: ${mountProblem || 'turned off in the config'}`)}`,
    ...(outcome === 'background' ? [`  Log      ${logPathOf(locations)}`] : []),
  ]);
}

export function addStartCommand(program: Command): void {
  defineCommand(program, {
    usage: 'start',
    description: 'start the daemon: through systemd if its unit is installed, else in the background',
    examples: ['clientd start'],
    reports: true,
  }).action((options: { json?: boolean }) => start(options, 'running'));
}
