import type { Command, Option } from 'commander';

export interface Candidate {
  readonly word: string;
  readonly description: string;
}

function choices(words: readonly string[] = []): Candidate[] {
  return words.map((word) => ({ word, description: '' }));
}

function optionsOf(command: Command): Candidate[] {
  const options = command.createHelp().visibleOptions(command);
  return options.flatMap(({ long, description }) => (long ? { word: long, description } : []));
}

function subcommandsOf(command: Command): Candidate[] {
  const subcommands = command.createHelp().visibleCommands(command);
  return subcommands.map((each) => ({
    word: each.name(),
    description: each.summary() || each.description(),
  }));
}

/** What the last word, which is being typed, may become. With no candidates, the shell offers files. */
export function completionCandidates(program: Command, words: readonly string[]): Candidate[] {
  const typed = words.at(-1) ?? '';
  let command = program;
  let awaitsValue: Option | undefined;
  let position = 0;
  for (const word of words.slice(0, -1)) {
    if (word === '--') return [];
    if (awaitsValue) {
      // Bash makes three words of --option=value.
      if (word !== '=') awaitsValue = undefined;
    } else if (word.startsWith('-')) {
      awaitsValue = command.options.find(
        ({ long, short, required }) => required && [long, short].includes(word),
      );
    } else {
      const subcommand = command.commands.find((each) => [each.name(), ...each.aliases()].includes(word));
      if (subcommand && position === 0) command = subcommand;
      else if (word !== 'help' || command.commands.length === 0) position++;
    }
  }

  const candidates = (): Candidate[] => {
    if (awaitsValue) return choices(awaitsValue.argChoices);
    if (typed.startsWith('-')) return optionsOf(command);
    const values = choices(command.registeredArguments[position]?.argChoices);
    return position === 0 ? [...subcommandsOf(command), ...values] : values;
  };
  return candidates().filter(({ word }) => word.startsWith(typed));
}
