import { Argument, type Command } from 'commander';
import { defineCommand } from './command.js';
import { completionCandidates } from './completion-candidates.js';
import { printLines } from './terminal.js';

// Each script asks the installed command for lines of "WORD<tab>DESCRIPTION", so a saved one never goes stale.
const SCRIPTS = {
  bash: `_clientd() {
  mapfile -t COMPREPLY < <(clientd __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null | cut -f1)
}
complete -o default -F _clientd clientd`,

  zsh: `#compdef clientd
_clientd() {
  local -a candidates
  candidates=(\${(f)"$(clientd __complete -- "\${(@)words[2,CURRENT]}" 2>/dev/null | tr '\\t' :)"})
  if (( $#candidates )); then _describe clientd candidates; else _files; fi
}
if [[ $funcstack[1] == _clientd ]]; then _clientd "$@"; else compdef _clientd clientd; fi`,

  fish: `function __clientd_complete
  set -l words (commandline -opc)
  set -l typed (commandline -ct)
  set -l candidates (clientd __complete -- $words[2..] "$typed" 2>/dev/null)
  if set -q candidates[1]
    printf '%s\\n' $candidates
  else
    __fish_complete_path "$typed"
  end
end
complete -c clientd -f -a '(__clientd_complete)'`,
} as const;

export function addCompletionCommand(program: Command): void {
  defineCommand(program, {
    usage: 'completion',
    description: 'print a script that completes commands and options in a shell',
    examples: [
      'clientd completion bash >> ~/.bashrc',
      'clientd completion zsh >> ~/.zshrc   # below the line that runs compinit',
      'mkdir -p ~/.config/fish/completions && clientd completion fish > ~/.config/fish/completions/clientd.fish',
    ],
  })
    .addArgument(new Argument('<shell>', 'the shell').choices(Object.keys(SCRIPTS)))
    .action((shell: keyof typeof SCRIPTS) => printLines([SCRIPTS[shell]]));

  program.command('__complete [words...]', { hidden: true }).action((words: string[]) => {
    const candidates = completionCandidates(program, words);
    printLines(candidates.map(({ word, description }) => `${word}\t${description.replace(/\s+/g, ' ')}`));
  });
}
