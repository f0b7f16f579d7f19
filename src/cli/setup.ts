import { type Command, Option } from 'commander';
import { findLocations } from '../config/locations.js';
import { defineCommand } from './command.js';
import { printJson, printLines } from './terminal.js';

interface SetupOptions {
  readonly cluster?: string[];
  readonly dryRun?: boolean;
  readonly undo?: boolean;
  readonly json?: boolean;
}

async function setup({ cluster = [], dryRun = false, undo, json = false }: SetupOptions): Promise<void> {
  const { SetupChanges } = await import('./setup/setup-changes.js');
  const { install } = await import('./setup/install.js');
  const { uninstall } = await import('./setup/uninstall.js');
  const changes = new SetupChanges(findLocations(process.env), { dryRun, isQuiet: json });
  await (undo ? uninstall(changes) : install(changes, cluster));
  if (json) return printJson({ dryRun, changes: changes.made, notes: changes.notes });
  if (changes.made.length === 0) printLines(['Nothing to change.']);
  if (!undo && !dryRun) printLines(['Build with: bazel build --config=clientd //...']);
}

export function addSetupCommand(program: Command): void {
  const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];
  defineCommand(program, {
    usage: 'setup',
    description: 'write the config, install and start the service, and give Bazel --config=clientd',
    examples: [
      'clientd setup --cluster grpcs://remote.example.com',
      'clientd setup --cluster work=grpcs://remote.example.com --dry-run',
      'clientd setup --undo',
    ],
    reports: true,
  })
    .option('--cluster <[NAME=]URL>', 'add a cluster and build on it; if repeated, on the last', collect)
    .option('--dry-run', 'show the changes and make none')
    .addOption(
      new Option('--undo', 'take back the changes; data and your own edits stay').conflicts('cluster'),
    )
    .action(setup);
}
