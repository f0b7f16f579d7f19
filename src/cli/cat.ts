import type { Command } from 'commander';
import { invalidArgument, quote } from '../base/status-error.js';
import { writeOutput } from './blobs/write-output.js';
import { defineCommand } from './command.js';
import { type DigestOptions, addDigestOptions, resolveDigestArgument } from './digest-argument.js';

async function cat(text: string, options: DigestOptions): Promise<void> {
  const argument = await resolveDigestArgument(text, options);
  const { DaemonCas } = await import('./daemon-cas.js');
  const { openBlob } = await import('./blobs/open-blob.js');
  await DaemonCas.with(argument.instance, async (cas) => {
    const { type, digest } = await openBlob(cas, argument, 'file');
    if (type !== 'file') throw invalidArgument(`${quote(text)} is a folder; "clientd show" lists it`);
    for await (const chunk of cas.read(digest)) {
      if (!(await writeOutput(chunk))) return;
    }
  });
}

export function addCatCommand(program: Command): void {
  const command = defineCommand(program, {
    usage: 'cat <digest>',
    description: 'print a blob',
    examples: ['clientd cat HASH/SIZE', 'clientd cat bytestream://remote.example.com/main/blobs/HASH/SIZE'],
  });
  addDigestOptions(command).action(cat);
}
