import type { Command } from 'commander';
import type { admin } from '../reapi/messages.js';
import { defineCommand } from './command.js';
import { DaemonClient } from './daemon-client.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatNumber,
  formatTable,
  printJson,
  printLines,
} from './terminal.js';

const TIMEOUT_MS = 15_000;

type Counts = admin.Stats['actions'];
type Outcome = 'localHits' | 'clusterHits' | 'misses' | 'writes' | 'errors';

function percent(part: number, whole: number): string {
  return whole === 0 ? '' : ` (${((100 * part) / whole).toFixed(1)}%)`;
}

function countsOf(counts: Counts): Record<Outcome, number> {
  const {
    localHits = 0,
    clusterHits = 0,
    misses = 0,
    writes = 0,
    errors = 0,
  } = (counts ?? {}) as Partial<admin.RequestCounts>;
  return { localHits, clusterHits, misses, writes, errors };
}

function toJson(stats: admin.Stats): unknown {
  const { usedBytes = 0, maxSizeBytes = 0, blobs = 0 } = (stats.cache ?? {}) as Partial<admin.CacheUse>;
  const { executions, localBytes, downloadedBytes, uploadedBytes, evictedBlobs, evictedBytes } = stats;
  return {
    since: new Date(stats.sinceMs).toISOString(),
    actions: countsOf(stats.actions),
    blobs: countsOf(stats.blobs),
    entries: countsOf(stats.entries),
    executions,
    localBytes,
    downloadedBytes,
    uploadedBytes,
    mount: { downloads: stats.mountDownloads, downloadedBytes: stats.mountDownloadedBytes },
    cache: { usedBytes, maxSizeBytes, blobs, evictedBlobs, evictedBytes },
  };
}

/** A kind that nobody used gets one line. */
function countRows(title: string, counts: Counts): string[][] {
  const { localHits, clusterHits, misses, writes, errors } = countsOf(counts);
  const hits = localHits + clusterHits;
  const reads = hits + misses;
  if (reads + writes + errors === 0) return [[title, 'none']];
  return [
    [title, `${formatNumber(reads)} asked for`],
    ['  Hits', formatNumber(hits) + percent(hits, reads)],
    ['    Local', formatNumber(localHits)],
    ['    Cluster', formatNumber(clusterHits)],
    ['  Misses', formatNumber(misses) + percent(misses, reads)],
    ['  Stored', formatNumber(writes)],
    ...(errors > 0 ? [['  Errors', formatNumber(errors)]] : []),
  ];
}

function describe(stats: admin.Stats): string[] {
  const { usedBytes = 0, maxSizeBytes = 0, blobs = 0 } = (stats.cache ?? {}) as Partial<admin.CacheUse>;
  const since = new Date(stats.sinceMs).toLocaleString('sv-SE', { dateStyle: 'short', timeStyle: 'short' });
  const inBlobs = (sizeBytes: number, count: number): string =>
    `${formatBytes(sizeBytes)} in ${formatCount(count, 'blob')}`;
  return formatTable([
    ['Since', `${since} (${formatDuration(Date.now() - stats.sinceMs)} ago)`],
    ...countRows('Action results', stats.actions),
    ...countRows('Blobs', stats.blobs),
    ...countRows('Other entries', stats.entries),
    ['Executions', formatNumber(stats.executions)],
    ['Served locally', formatBytes(stats.localBytes)],
    ['Downloaded', formatBytes(stats.downloadedBytes)],
    ['  For the mount', inBlobs(stats.mountDownloadedBytes, stats.mountDownloads)],
    ['Uploaded', formatBytes(stats.uploadedBytes)],
    [
      'Cache',
      `${formatBytes(usedBytes)} of ${formatBytes(maxSizeBytes)}${percent(usedBytes, maxSizeBytes)}, ${formatCount(blobs, 'blob')}`,
    ],
    ['  Evicted', inBlobs(stats.evictedBytes, stats.evictedBlobs)],
  ]);
}

async function showStats({ zero, json }: { zero?: boolean; json?: boolean }): Promise<void> {
  const { Activity } = await import('../reapi/activity-methods.js');
  const stats = await DaemonClient.with((daemon) =>
    daemon.unary(Activity.getStats, { zeroes: zero }, { timeoutMs: TIMEOUT_MS }),
  );
  if (json) return printJson(toJson(stats));
  printLines([...describe(stats), ...(zero ? ['', 'The counts now start again from zero.'] : [])]);
}

export function addStatsCommand(program: Command): void {
  defineCommand(program, {
    usage: 'stats',
    description: 'sum up hits, misses and traffic, across restarts',
    examples: ['clientd stats', 'clientd stats --zero'],
    reports: true,
  })
    .option('-z, --zero', 'print the counts, and start them again; /metrics is not reset')
    .action(showStats);
}
