import type { Command } from 'commander';
import { StatusError, invalidArgument } from '../base/status-error.js';
import { defineCommand } from './command.js';
import { isNotRunning } from './daemon-client.js';
import { type DigestOptions, addDigestOptions, resolveDigestArgument } from './digest-argument.js';

const EXIT_DIFFERENT = 1;

type DiffOptions = DigestOptions & { readonly json?: boolean };

async function compare(first: string, second: string, options: DiffOptions): Promise<boolean> {
  const a = await resolveDigestArgument(first, options);
  const b = await resolveDigestArgument(second, options);
  const { DaemonCas } = await import('./daemon-cas.js');
  const { diffDirectories } = await import('../reapi/directory-diff.js');
  const { folderOf, openBlob } = await import('./blobs/open-blob.js');
  const { printChanges } = await import('./blobs/print-changes.js');
  return DaemonCas.with(a.instance, (casA) =>
    DaemonCas.with(b.instance, async (casB) => {
      const [blobA, blobB] = await Promise.all([openBlob(casA, a), openBlob(casB, b)]);
      const sides = { before: folderOf(casA, blobA), after: folderOf(casB, blobB) };
      const changes = diffDirectories(sides.before.root, sides.after.root, (digest, side) =>
        sides[side].load(digest),
      );
      return printChanges(changes, options.json ?? false);
    }),
  );
}

async function diff(first: string, second: string, options: DiffOptions): Promise<void> {
  try {
    if (await compare(first, second, options)) process.exitCode = EXIT_DIFFERENT;
  } catch (cause) {
    // As with diff(1), trouble is 2, so that a script cannot take it for a difference.
    throw isNotRunning(cause) ? cause : invalidArgument(StatusError.from(cause).message, { cause });
  }
}

export function addDiffCommand(program: Command): void {
  const command = defineCommand(program, {
    usage: 'diff <a> <b>',
    description: "compare two directories, trees or actions' inputs; the exit code is 1 if they differ",
    examples: ['clientd diff HASH/SIZE HASH/SIZE'],
    reports: true,
  });
  addDigestOptions(command).action(diff);
}
