import { type Command, Option } from 'commander';
import { invalidArgument } from '../base/status-error.js';
import type { Downloader } from './blobs/downloader.js';
import { defineCommand } from './command.js';
import { type DigestOptions, addDigestOptions, resolveDigestArgument } from './digest-argument.js';
import { ProgressLine, formatBytes, formatCount, printJson, printLines } from './terminal.js';

const TYPES = ['directory', 'tree', 'action', 'file'] as const;

interface DownloadOptions extends DigestOptions {
  readonly type?: (typeof TYPES)[number];
  readonly json?: boolean;
}

function summarize({ totals }: Downloader): string {
  const { files, writtenBytes, requestedBytes } = totals;
  return `${formatCount(files, 'file')}: wrote ${formatBytes(writtenBytes)} of ${formatBytes(requestedBytes)}.`;
}

async function download(text: string, destination: string, options: DownloadOptions): Promise<void> {
  if (destination === '') throw invalidArgument('the destination is empty');
  const argument = await resolveDigestArgument(text, options);
  const { DaemonCas } = await import('./daemon-cas.js');
  const { Downloader } = await import('./blobs/downloader.js');
  const { folderOf, openBlob } = await import('./blobs/open-blob.js');
  await DaemonCas.with(argument.instance, async (cas) => {
    const chosen = options.type ?? argument.kind;
    const blob = await openBlob(cas, argument, chosen);
    const progress = new ProgressLine();
    const downloader: Downloader = new Downloader(cas, () => progress.show(summarize(downloader)));
    const done =
      blob.type === 'file' && chosen
        ? downloader.downloadFile(blob.digest, destination)
        : downloader.downloadFolder(folderOf(cas, blob), destination);
    await done.finally(() => progress.clear());
    if (options.json) printJson({ digest: blob.digest.toString(), ...downloader.totals });
    else printLines([summarize(downloader)]);
  });
}

export function addDownloadCommand(program: Command): void {
  const command = defineCommand(program, {
    usage: 'download <digest> <dir>',
    description: "write a directory, a tree or an action's inputs to a new or empty folder",
    examples: ['clientd download HASH/SIZE inputs', 'clientd download --type file HASH/SIZE app.tar'],
    reports: true,
  }).addOption(
    new Option('--type <type>', 'what the blob is; a file is saved under the name given').choices(TYPES),
  );
  addDigestOptions(command).action(download);
}
