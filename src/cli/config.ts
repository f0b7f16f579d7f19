import type { Command } from 'commander';
import { Code, StatusError, hasCode } from '../base/status-error.js';
import type { LoadedConfig } from '../config/load-config.js';
import { REDACTED, showConfig } from '../config/show-config.js';
import { ExitCode, defineCommand } from './command.js';
import { formatCount, paint, printJson, printLines, printable } from './terminal.js';

interface Options {
  readonly json?: boolean;
}

async function load(file: string | undefined): Promise<LoadedConfig> {
  const { loadConfig } = await import('../config/load-config.js');
  return loadConfig(file, process.env);
}

async function show(named: string | undefined, { json }: Options): Promise<void> {
  const { config, file } = await load(named);
  const shown = showConfig(config);
  if (!json) {
    const notes = [
      file === undefined
        ? 'The defaults: there is no config file.'
        : `From ${printable(file)}, with the defaults.`,
    ];
    if (JSON.stringify(shown).includes(REDACTED))
      notes.push(`${REDACTED} stands for a value that is not shown.`);
    printLines(notes.map((note) => paint('dim', `// ${note}`)));
  }
  printJson(shown);
}

/** Valid, but it will not work as the user means it to. */
function warningsOf({ config }: LoadedConfig): string[] {
  return config.clusters.flatMap(({ prefix, headers = {} }) =>
    Object.entries(headers).flatMap(([name, { value, env }]) => {
      const header = `the header ${name} of cluster ${JSON.stringify(prefix)}`;
      if (value?.reveal() === REDACTED) return [`${header} is ${REDACTED}; put its value back`];
      return env?.value.reveal() === '' ? [`${header} comes from $${env.name}, which is not set here`] : [];
    }),
  );
}

async function check(named: string | undefined, { json }: Options): Promise<void> {
  let loaded: LoadedConfig;
  try {
    loaded = await load(named);
  } catch (error) {
    if (!json || !hasCode(error, Code.INVALID_ARGUMENT)) throw error;
    printJson({ valid: false, errors: StatusError.from(error).message.split('\n'), warnings: [] });
    process.exitCode = ExitCode.USAGE;
    return;
  }
  const { config, file } = loaded;
  const warnings = warningsOf(loaded);
  if (json) return printJson({ valid: true, file: file ?? null, errors: [], warnings });
  const verdict =
    file === undefined
      ? 'There is no config file, so the defaults apply.'
      : `${printable(file)} is ${paint('green', 'valid')}, with ${formatCount(config.clusters.length, 'cluster')}.`;
  printLines([verdict, ...warnings.map((warning) => `${paint('yellow', 'warning')}: ${printable(warning)}`)]);
}

export function addConfigCommand(program: Command): void {
  const config = defineCommand(program, {
    usage: 'config',
    description: 'show or check the config',
    examples: ['clientd config show', 'clientd config check'],
  });
  defineCommand(config, {
    usage: 'show [file]',
    description: 'print the config with its defaults filled in, and without its secrets',
    examples: ['clientd config show', 'clientd config show --json | jq .cache.maxSize'],
    reports: true,
  }).action(show);
  defineCommand(config, {
    usage: 'check [file]',
    description: 'check a config file, by default your own, and name each fault',
    examples: ['clientd config check', 'clientd config check new.jsonnet'],
    reports: true,
  }).action(check);
}
