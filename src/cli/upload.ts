import { type Command, Option } from 'commander';
import { checkInstanceName } from '../cache/routing-table.js';
import { DigestFunction } from '../reapi/digest-function.js';
import type { UploadSettings, Uploader } from './blobs/uploader.js';
import { defineCommand } from './command.js';
import { type DigestOptions, addDigestOptions } from './digest-argument.js';
import { ProgressLine, formatBytes, formatCount, printJson, printLines } from './terminal.js';

interface UploadOptions extends DigestOptions {
  readonly exclude?: string[];
  readonly symlinks: UploadSettings['symlinks'];
  readonly json?: boolean;
}

function summarize({ counts, sender: { totals } }: Uploader): string {
  const [requested, moved, present] = [totals.requestedBytes, totals.movedBytes, totals.presentBytes].map(
    formatBytes,
  );
  return `${formatCount(counts.files, 'file')}: ${requested} requested, ${moved} moved, ${present} already there.`;
}

async function upload(path: string, options: UploadOptions): Promise<void> {
  const { instance = '', digestFunction = '', exclude = [], symlinks, json } = options;
  checkInstanceName(instance);
  const fn = DigestFunction.byName(digestFunction) ?? DigestFunction.SHA256;
  const { DaemonCas } = await import('./daemon-cas.js');
  const { Uploader } = await import('./blobs/uploader.js');
  await DaemonCas.with(instance, async (cas) => {
    const progress = new ProgressLine();
    const uploader: Uploader = new Uploader(cas, { fn, exclude, symlinks }, () =>
      progress.show(summarize(uploader)),
    );
    const { type, digest } = await uploader.upload(path).finally(() => progress.clear());
    if (json)
      return printJson({ type, digest: digest.toString(), ...uploader.counts, ...uploader.sender.totals });
    // Standard output holds the digest alone, for `$(…)`.
    printLines([digest.toString()]);
    console.error(summarize(uploader));
  });
}

export function addUploadCommand(program: Command): void {
  const command = defineCommand(program, {
    usage: 'upload <path>',
    description: 'upload what is missing of a file or a folder, and print its digest',
    examples: ["clientd upload --exclude .git --exclude '*.o' src"],
    reports: true,
  })
    .option(
      '--exclude <pattern>',
      'leave out what matches, as in .gitignore; may be repeated',
      (pattern: string, earlier: string[] = []) => [...earlier, pattern],
    )
    .addOption(
      new Option('--symlinks <choice>', 'what to do with a symlink')
        .choices(['keep', 'follow', 'skip', 'error'])
        .default('keep'),
    );
  addDigestOptions(command).action(upload);
}
