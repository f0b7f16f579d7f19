#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { Code, StatusError, errnoOf } from '../base/status-error.js';
import { manifest } from '../config/manifest.js';
import { addBazelCommand } from './bazel.js';
import { addBuildsCommand } from './builds.js';
import { addCatCommand } from './cat.js';
import { ExitCode } from './command.js';
import { addCompletionCommand } from './completion.js';
import { addConfigCommand } from './config.js';
import { isNotRunning } from './daemon-client.js';
import { addDiffCommand } from './diff.js';
import { addDoctorCommand } from './doctor.js';
import { addDownloadCommand } from './download.js';
import { addExplainCommand } from './explain.js';
import { addFetchCommand } from './fetch.js';
import { addFlushCommand } from './flush.js';
import { addGcCommand } from './gc.js';
import { addKeepCommand } from './keep.js';
import { addOfflineCommands } from './offline.js';
import { addOutputsCommand } from './outputs.js';
import { addReloadCommand } from './reload.js';
import { addRestartCommand } from './restart.js';
import { addRunCommand } from './run.js';
import { addServeCommand } from './serve.js';
import { addSetupCommand } from './setup.js';
import { addShowCommand } from './show.js';
import { addStartCommand } from './start.js';
import { addStatsCommand } from './stats.js';
import { addStatusCommand } from './status.js';
import { addStopCommand } from './stop.js';
import { printable } from './terminal.js';
import { addTopCommand } from './top.js';
import { addUiCommand } from './ui.js';
import { addUploadCommand } from './upload.js';
import { addVerifyCommand } from './verify.js';

function createProgram(): Command {
  const program = new Command('clientd')
    .description(manifest.description)
    .version(manifest.version)
    .showHelpAfterError('Add --help for usage.')
    .exitOverride();
  addSetupCommand(program);
  addStartCommand(program);
  addStopCommand(program);
  addRestartCommand(program);
  addKeepCommand(program);
  addBazelCommand(program);
  addServeCommand(program);
  addConfigCommand(program);
  addStatusCommand(program);
  addBuildsCommand(program);
  addExplainCommand(program);
  addTopCommand(program);
  addStatsCommand(program);
  addUiCommand(program);
  addReloadCommand(program);
  addOfflineCommands(program);
  addOutputsCommand(program);
  addFetchCommand(program);
  addFlushCommand(program);
  addShowCommand(program);
  addCatCommand(program);
  addUploadCommand(program);
  addDownloadCommand(program);
  addDiffCommand(program);
  addGcCommand(program);
  addVerifyCommand(program);
  addRunCommand(program);
  addDoctorCommand(program);
  addCompletionCommand(program);
  return program;
}

/** Says what went wrong, and gives the exit code. */
function report(error: unknown): number {
  // Commander has printed its own message.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : ExitCode.USAGE;
  const { code, message } = StatusError.from(error);
  for (const line of message.split('\n')) console.error(`clientd: ${printable(line)}`);
  if (isNotRunning(error)) return ExitCode.NOT_RUNNING;
  return code === Code.INVALID_ARGUMENT ? ExitCode.USAGE : ExitCode.FAILURE;
}

// A reader such as `head` may leave early, and the daemon outlives its terminal. Any other failure loses the output.
process.stdout.once('error', (error: Error) => {
  process.stdout.on('error', () => {});
  if (errnoOf(error) === 'EPIPE' || process.argv[2] === 'serve') return;
  console.error(`clientd: writing the output: ${error.message}`);
  process.once('exit', () => (process.exitCode ||= ExitCode.FAILURE));
});

try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = report(error);
}
