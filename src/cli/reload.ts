import type { Command } from 'commander';
import { defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { printLines } from './terminal.js';

const TIMEOUT_MS = 60_000;

async function reload(): Promise<void> {
  const { Admin } = await import('../reapi/admin-methods.js');
  const { needsRestart } = await DaemonClient.with((daemon) =>
    daemon.unary(Admin.reload, {}, { timeoutMs: TIMEOUT_MS }),
  );
  const rest =
    needsRestart.length > 0
      ? [`Changes to ${needsRestart.join(', ')} take effect at the next start: run "clientd restart".`]
      : [];
  printLines(['Reloaded the config.', ...rest]);
}

export function addReloadCommand(program: Command): void {
  defineCommand(program, {
    usage: 'reload',
    description: 'apply new clusters and credentials without unmounting; a wrong config changes nothing',
    examples: ['clientd reload'],
  }).action(reload);
}
