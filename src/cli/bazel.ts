import type { Command } from 'commander';
import { defineCommand } from './command.js';

export function addBazelCommand(program: Command): void {
  // Or `clientd bazel --version` would print ours.
  program.enablePositionalOptions();
  const command = defineCommand(program, {
    usage: 'bazel [args...]',
    description: 'run Bazel on the daemon, which is started if needed',
    examples: [
      'clientd bazel build //...',
      'clientd bazel test --remote_executor unix:~/.cache/clientd/grpc //...',
    ],
  });
  command
    .helpOption(false)
    .allowUnknownOption()
    .passThroughOptions()
    .action(async (args: string[]) => {
      if (args.length === 1 && (args[0] === '--help' || args[0] === '-h')) command.help();
      const { runBazel } = await import('./run-bazel.js');
      await runBazel(args);
    });
}
