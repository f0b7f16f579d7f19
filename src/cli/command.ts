import type { Command } from 'commander';

export const ExitCode = {
  FAILURE: 1,
  /** The command line or the config is wrong, so trying again will not help. */
  USAGE: 2,
  /** As with `systemctl status`. */
  NOT_RUNNING: 3,
} as const;

export interface CommandDefinition {
  /** With its arguments, as in `fetch <paths...>`. */
  readonly usage: string;
  readonly description: string;
  /** Whole command lines. */
  readonly examples: readonly string[];
  /** Whether it takes `--json`. */
  readonly reports?: boolean;
}

/** Adds a subcommand. Its action should import what is heavy, so that other commands start without it. */
export function defineCommand(
  parent: Command,
  { usage, description, examples, reports }: CommandDefinition,
): Command {
  const heading = examples.length > 1 ? 'Examples' : 'Example';
  const command = parent
    .command(usage)
    .description(description)
    .addHelpText('after', [`\n${heading}:`, ...examples].join('\n  '));
  return reports ? command.option('--json', 'print JSON') : command;
}
