import { type Command, Option } from 'commander';
import type { MessageType } from './blobs/message-type.js';
import { defineCommand } from './command.js';
import { type DigestOptions, addDigestOptions, resolveDigestArgument } from './digest-argument.js';

const TYPES: readonly MessageType[] = ['action', 'command', 'result', 'directory', 'tree'];

async function show(
  text: string,
  options: DigestOptions & { type?: MessageType; json?: boolean },
): Promise<void> {
  const argument = await resolveDigestArgument(text, options);
  const { DaemonCas } = await import('./daemon-cas.js');
  const { showBlob } = await import('./blobs/show-blob.js');
  await DaemonCas.with(argument.instance, (cas) => showBlob(cas, argument, options));
}

export function addShowCommand(program: Command): void {
  const command = defineCommand(program, {
    usage: 'show <digest>',
    description: 'print an action, command, result, directory or tree',
    examples: ['clientd show HASH/SIZE', 'clientd show --type result --json HASH/SIZE'],
    reports: true,
  }).addOption(
    new Option('--type <type>', 'what the blob is; by default, what it looks like').choices(TYPES),
  );
  addDigestOptions(command).action(show);
}
