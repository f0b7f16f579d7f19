import { type Command, InvalidArgumentError, Option } from 'commander';
import { defineCommand } from './command.js';
import { addDigestOptions } from './digest-argument.js';
import type { RunOptions } from './run/run-action.js';

const MAX_RUNS = 10_000;

function parseRuns(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_RUNS) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${MAX_RUNS}.`);
}

export function addRunCommand(program: Command): void {
  const command = defineCommand(program, {
    usage: 'run <action>',
    description: "run a cluster's action on this machine, and compare its outputs with the cached result",
    examples: [
      'clientd run HASH/SIZE',
      'clientd run --shell HASH/SIZE',
      'clientd run --remote --repeat 5 HASH/SIZE',
    ],
    reports: true,
  });
  addDigestOptions(command)
    .addOption(
      new Option('--shell', "open a shell in the action's root, with its environment").conflicts([
        'remote',
        'repeat',
        'json',
      ]),
    )
    .option('--remote', 'run it on its cluster again')
    .option('--repeat <count>', 'run it this many times, and name the outputs that differ', parseRuns)
    .action(async (text: string, options: RunOptions) => {
      const { runAction } = await import('./run/run-action.js');
      await runAction(text, options);
    });
}
