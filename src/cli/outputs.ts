import type { Command } from 'commander';
import type { admin } from '../reapi/messages.js';
import { defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import {
  formatBytes,
  formatDuration,
  formatNumber,
  formatTable,
  paint,
  printJson,
  printLines,
  printable,
} from './terminal.js';

function toJson({
  id,
  name,
  workspace,
  isRunning,
  lastUsedAtMs,
  files,
  heldBytes,
  promisedBytes,
}: admin.IOutputPath): object {
  const lastUsedAt = new Date(lastUsedAtMs ?? 0).toISOString();
  return {
    id,
    name: name || null,
    workspace: workspace || null,
    running: isRunning,
    lastUsedAt,
    files,
    heldBytes,
    promisedBytes,
  };
}

function toRow(path: admin.IOutputPath): string[] {
  return [
    printable(path.name || path.id || ''),
    printable(path.workspace || '(not visible from here)'),
    formatNumber(path.files ?? 0),
    `${formatBytes(path.heldBytes ?? 0)} of ${formatBytes(path.promisedBytes ?? 0)}`,
    path.isRunning ? 'building' : `${formatDuration(Date.now() - (path.lastUsedAtMs ?? 0))} ago`,
  ];
}

async function list({ json }: { json?: boolean }): Promise<void> {
  const { Admin } = await import('../reapi/admin-methods.js');
  const { outputPaths } = await DaemonClient.with((daemon) => daemon.unary(Admin.listOutputPaths, {}));
  if (json) return printJson(outputPaths.map(toJson));
  if (outputPaths.length === 0) return printLines(['There are no output paths yet.']);
  const heading = ['NAME', 'WORKSPACE', 'FILES', 'HELD', 'LAST BUILD'].map((text) => paint('bold', text));
  printLines(formatTable([heading, ...outputPaths.map(toRow)]));
}

async function remove(name: string, { force }: { force?: boolean }): Promise<void> {
  const { Admin } = await import('../reapi/admin-methods.js');
  const removed = await DaemonClient.with((daemon) => daemon.unary(Admin.removeOutputPath, { name, force }));
  printLines([
    `Removed ${printable(removed.name || removed.id)}. Its next build stages or builds every output anew.`,
  ]);
}

export function addOutputsCommand(program: Command): void {
  const outputs = defineCommand(program, {
    usage: 'outputs',
    description: 'list the output paths, with the bytes held here of those promised',
    examples: ['clientd outputs', 'clientd outputs remove my-project'],
    reports: true,
  }).action(list);
  defineCommand(outputs, {
    usage: 'remove <name>',
    description: "remove an output path, by its name, its id or its workspace's path",
    examples: ['clientd outputs remove my-project'],
  })
    .alias('rm')
    .option('--force', 'even if a build is running there')
    .action(remove);
}
