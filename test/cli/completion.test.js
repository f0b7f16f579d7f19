import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { completionCandidates } from '#clientd/cli/completion-candidates.js';
import { run } from '../fixtures/child.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireTools } from '../fixtures/tools.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

// Each prints the candidates for the command line in $LINE. Zsh completes only on a terminal.
const DRIVERS = {
  bash: `source <(clientd completion bash)
    read -ra COMP_WORDS <<<"$LINE"
    [[ $LINE == *' ' ]] && COMP_WORDS+=('')
    COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
    $(complete -p clientd | sed 's/.*-F \\([^ ]*\\).*/\\1/')
    printf '%s\\n' "\${COMPREPLY[@]}"`,
  fish: 'clientd completion fish | source; complete -C "$LINE" | cut -f1',
  zsh: `cat >.zshrc <<'END'
      autoload compinit; compinit -uD; source <(clientd completion zsh)
      accept-line() { print -r -- \${\${(z)BUFFER}[-1]} >completed; exit }
      zle -N accept-line; PS1=ready
END
    zmodload zsh/zpty; TERM=xterm zpty shell zsh -di
    zpty -r shell output '*ready*'
    zpty -w shell "$LINE"$'\\t'
    zpty -r shell >/dev/null
    cat completed`,
};

describe('clientd completion', function () {
  let home;
  before(() => {
    home = temporaryDirectory('completion');
    writeFileSync(join(home, 'clientd'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, {
      mode: 0o755,
    });
  });

  for (const [shell, driver] of Object.entries(DRIVERS)) {
    it(`completes commands, options and values in ${shell}`, async function () {
      if (shell !== 'bash') requireTools(this, shell);
      const complete = async (line) => {
        const env = { HOME: home, PATH: `${home}:${process.env.PATH}`, LINE: line };
        return (await run(shell, ['-c', driver], { env, cwd: home })).stdout.trim().split('\n');
      };
      assert.deepEqual(await complete('clientd doc'), ['doctor']);
      assert.deepEqual(await complete('clientd doctor --config x --fi'), ['--fix']);
      if (shell === 'zsh') assert.deepEqual(await complete('clientd completion f'), ['fish']);
      else assert.deepEqual((await complete('clientd completion ')).sort(), ['bash', 'fish', 'zsh']);
    });
  }

  it('offers whatever the program has, but nothing hidden, and leaves files to the shell', () => {
    const program = new Command().helpCommand(false);
    program.command('secret', { hidden: true });
    program.command('later').command('inner').option('--file <path>');
    const offered = (...words) => completionCandidates(program, words).map(({ word }) => word);
    assert.deepEqual(offered(''), ['later']);
    assert.deepEqual(offered('later', 'i'), ['inner']);
    assert.deepEqual(offered('later', 'inner', '-'), ['--file', '--help']);
    assert.deepEqual(offered('later', 'inner', '--file', ''), []);
  });
});
