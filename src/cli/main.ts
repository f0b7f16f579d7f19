#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { Code, StatusError } from '../base/status-error.js';
import { addServeCommand } from './serve.js';

const EXIT_FAILURE = 1;
/** The command line or the config is wrong, so trying again will not help. */
const EXIT_USAGE = 2;

function createProgram(): Command {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const { version, description } = JSON.parse(manifest) as { version: string; description: string };
  const program = new Command('clientd')
    .description(description)
    .version(version)
    .showHelpAfterError('Add --help for usage.')
    .exitOverride();
  addServeCommand(program);
  return program;
}

/** Says what went wrong, and gives the exit code. */
function report(error: unknown): number {
  // Commander has printed its own message.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE;
  const { code, message } = StatusError.from(error);
  for (const line of message.split('\n')) console.error(`clientd: ${line}`);
  return code === Code.INVALID_ARGUMENT ? EXIT_USAGE : EXIT_FAILURE;
}

try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = report(error);
}
