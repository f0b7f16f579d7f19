import type { Command } from 'commander';

export function addTopCommand(_program: Command): void {}
