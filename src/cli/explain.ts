import type { Command } from 'commander';
import { invalidArgument, quote } from '../base/status-error.js';
import { defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { printJson, printLines } from './terminal.js';

const TIMEOUT_MS = 180_000;

interface ExplainOptions {
  readonly all?: boolean;
  readonly json?: boolean;
}

function isLabel(word: string): boolean {
  return /^(\/\/|@|:)/.test(word);
}

async function explain(first = '', second: string | undefined, options: ExplainOptions): Promise<void> {
  if (second !== undefined && isLabel(first)) {
    throw invalidArgument(`${quote(first)} is a target: give the build first, and one target at most`);
  }
  const build = first === 'latest' ? '' : first;
  const request = isLabel(first) ? { target: first } : { build, target: second };
  const { Explainer } = await import('../reapi/explain-methods.js');
  const { explanationJson, explanationLines } = await import('./show-explanation.js');
  const explanation = await DaemonClient.with((daemon) =>
    daemon.unary(Explainer.explain, request, { timeoutMs: TIMEOUT_MS }),
  );
  if (options.json) printJson(explanationJson(explanation));
  else printLines(explanationLines(explanation, options.all ?? false));
}

export function addExplainCommand(program: Command): void {
  defineCommand(program, {
    usage: 'explain [build] [target]',
    description: "say why a build's actions ran again; the latest build by default",
    examples: ['clientd explain', 'clientd explain //app:server', 'clientd explain 3f2a91c0 //lib/...'],
    reports: true,
  })
    .option('--all', 'list more causes, changes and consequences')
    .action(explain);
}
