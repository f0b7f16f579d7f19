import { type Command, InvalidArgumentError } from 'commander';
import { defineCommand } from './command.js';

const DEFAULT_LIMIT = 20;

function parseLimit(text: string): number {
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number, or 0 for all.');
}

export function addBuildsCommand(program: Command): void {
  defineCommand(program, {
    usage: 'builds [build]',
    description: "list recent builds, or one build's actions with their folders in the mount",
    examples: ['clientd builds', 'clientd builds latest', 'clientd builds 3f2a --limit 0 --json'],
    reports: true,
  })
    .option('--limit <count>', 'list at most so many; 0 for all', parseLimit, DEFAULT_LIMIT)
    .action(async (build: string | undefined, options: { json?: boolean; limit: number }) => {
      const { listBuilds, showBuild } = await import('./builds/list-builds.js');
      await (build === undefined ? listBuilds(options) : showBuild(build, options));
    });
}
