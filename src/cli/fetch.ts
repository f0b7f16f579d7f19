import { realpath } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Command } from 'commander';
import { StatusError, errnoOf, failedPrecondition, invalidArgument, notFound } from '../base/status-error.js';
import { ExitCode, defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import { ProgressLine, formatBytes, formatCount, printJson, printLines, printable } from './terminal.js';

const PATHS_PER_CALL = 2000;
/** Above this share of the cache, eviction starts on what was fetched first. */
const SAFE_SHARE = 0.9;
const COUNTS = ['files', 'totalBytes', 'presentBytes', 'downloadedBytes', 'failedFiles'] as const;

type Totals = Record<(typeof COUNTS)[number], number> & { failures: string[] };

/** Paths here have one character for each byte, since names need not be UTF-8. */
const resolveBytes = (path: Buffer): Promise<string> => realpath(path, 'latin1');

/** The paths in the mount that are still to be fetched, and those that were. */
class Worklist {
  readonly pending: string[] = [];
  private readonly known = new Set<string>();

  constructor(private readonly mount: string) {}

  /** Takes a real path, and says whether it is in the mount. */
  add(path: string): boolean {
    if (!`${path}/`.startsWith(`${this.mount}/`)) return false;
    for (let above = path; above.length >= this.mount.length; above = dirname(above)) {
      if (this.known.has(above)) return true;
    }
    this.known.add(path);
    this.pending.push(path.slice(this.mount.length + 1));
    return true;
  }

  /** A runfiles tree is all symlinks, mostly through the execroot and back into the mount. */
  async follow(symlink: Uint8Array): Promise<void> {
    const target = await resolveBytes(
      Buffer.concat([Buffer.from(`${this.mount}/`, 'latin1'), symlink]),
    ).catch(() => undefined);
    if (target !== undefined) this.add(target);
  }
}

async function listWork(paths: readonly string[], mountPath: string): Promise<Worklist> {
  const work = new Worklist(await resolveBytes(Buffer.from(mountPath)));
  for (const path of paths) {
    const real = await resolveBytes(Buffer.from(path)).catch((error: unknown) => {
      throw errnoOf(error) === 'ENOENT' ? notFound(`${path} does not exist`) : StatusError.from(error);
    });
    if (!work.add(real))
      throw invalidArgument(`${path} is not in the mount (${mountPath}), so nothing in it is lazy`);
  }
  return work;
}

async function fetchAll(daemon: DaemonClient, work: Worklist): Promise<Totals> {
  const { Admin } = await import('../reapi/admin-methods.js');
  const progress = new ProgressLine();
  let totals: Totals = {
    files: 0,
    totalBytes: 0,
    presentBytes: 0,
    downloadedBytes: 0,
    failedFiles: 0,
    failures: [],
  };
  try {
    while (work.pending.length > 0) {
      const earlier = totals;
      const paths = work.pending.splice(0, PATHS_PER_CALL).map((path) => Buffer.from(path, 'latin1'));
      for await (const report of daemon.stream(Admin.fetch, { paths })) {
        totals = { ...earlier, failures: [...earlier.failures, ...report.failures] };
        for (const count of COUNTS) totals[count] += report[count];
        await Promise.all(report.symlinks.map((symlink) => work.follow(symlink)));
        const here = formatBytes(totals.presentBytes + totals.downloadedBytes);
        progress.show(
          `${here} of ${formatBytes(totals.totalBytes)}, in ${formatCount(totals.files, 'file')}`,
        );
      }
    }
    return totals;
  } finally {
    progress.clear();
  }
}

async function fetch(paths: string[], { json }: { json?: boolean }): Promise<void> {
  const [totals, cache] = await DaemonClient.with(async (daemon) => {
    const { mountPath, mountProblem, cache } = await daemon.status();
    if (!mountPath) throw failedPrecondition(`there is no mount: ${mountProblem}`);
    return [await fetchAll(daemon, await listWork(paths, mountPath)), cache] as const;
  });
  const fits = totals.downloadedBytes === 0 || totals.totalBytes <= SAFE_SHARE * (cache?.maxSizeBytes ?? 0);
  if (totals.failedFiles > 0 || !fits) process.exitCode = ExitCode.FAILURE;
  if (json) return printJson({ ...totals, fits });

  const { files, downloadedBytes, presentBytes, failedFiles, failures } = totals;
  printLines([
    `${formatCount(files, 'file')}: downloaded ${formatBytes(downloadedBytes)}, had ${formatBytes(presentBytes)} already.`,
  ]);
  for (const failure of failures) console.error(`clientd: ${printable(failure)}`);
  if (failedFiles > 0) console.error(`clientd: ${formatCount(failedFiles, 'file')} could not be fetched`);
  if (!fits)
    console.error('clientd: that is more than the cache keeps, so some is gone again; raise cache.maxSize');
}

export function addFetchCommand(program: Command): void {
  defineCommand(program, {
    usage: 'fetch <paths...>',
    description: 'download every lazy file under paths in the mount, and those that their symlinks lead to',
    examples: ['clientd fetch bazel-bin'],
    reports: true,
  }).action(fetch);
}
