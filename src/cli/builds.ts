import type { Command } from 'commander';

export function addBuildsCommand(_program: Command): void {}
