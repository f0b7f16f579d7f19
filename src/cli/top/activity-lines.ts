import type { admin } from '../../reapi/messages.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatNumber,
  formatTable,
  printable,
} from '../terminal.js';

export interface Snapshot {
  readonly activity: admin.CurrentActivity;
  readonly atMs: number;
}

interface Section {
  readonly title: string;
  readonly heading: string[];
  /** The last cell says what the row is about, and may be long. */
  readonly rows: string[][];
  readonly count: number;
}

/** A blank line, the title and the heading. */
const SECTION_LINES = 3;
const MIN_SUBJECT_WIDTH = 12;

const clusterOf = (prefix: string): string => prefix || '(default)';

function summary({ activity, atMs }: Snapshot, earlier: Snapshot | undefined): string[] {
  const { hits, misses, executor } = activity;
  const before =
    earlier?.activity.startedAtMs === activity.startedAtMs && earlier.atMs < atMs ? earlier : undefined;
  const rate = (
    name: 'downloadedBytes' | 'uploadedBytes' | 'localBytes' | 'mountOperations',
    format: (amount: number) => string,
  ): string =>
    before
      ? `${format(Math.round(((activity[name] - before.activity[name]) * 1000) / (atMs - before.atMs)))}/s`
      : '';
  const bytes = (name: 'downloadedBytes' | 'uploadedBytes' | 'localBytes'): string[] => [
    formatBytes(activity[name]),
    rate(name, formatBytes),
  ];
  const lookUps = `${formatCount(hits, 'hit')} of ${formatCount(hits + misses, 'look-up')}`;
  return [
    `Up ${formatDuration(atMs - activity.startedAtMs)}. Actions: ${lookUps}; ${executor?.running ?? 0} running here, ${executor?.queued ?? 0} queued.`,
    ...formatTable([
      ['Downloaded', ...bytes('downloadedBytes')],
      ['Uploaded', ...bytes('uploadedBytes')],
      ['Served locally', ...bytes('localBytes')],
      ['Mount requests', formatNumber(activity.mountOperations), rate('mountOperations', String)],
    ]),
  ];
}

function transferRow(transfer: admin.Transfer): string[] {
  const { blobs, sizeBytes, doneBytes, durationMs, digest, path } = transfer;
  return [
    transfer.isUpload ? 'up' : 'down',
    clusterOf(transfer.prefix),
    formatBytes(sizeBytes),
    `${Math.floor((100 * doneBytes) / Math.max(sizeBytes, 1))}%`,
    formatDuration(durationMs),
    `${path || digest}${blobs > 1 ? ` and ${blobs - 1} more` : ''}`,
  ];
}

function sectionsOf({ processes, transfers, transferCount, uploadQueues }: admin.CurrentActivity): Section[] {
  return [
    {
      title: 'Processes that download from the mount',
      heading: ['PID', 'NAME', 'WAITING', 'BLOBS', 'SIZE', 'LAST PATH'],
      rows: (processes as admin.DownloadingProcess[]).map(
        ({ pid, name, waiting, blobs, sizeBytes, path }) => [
          pid ? String(pid) : '?',
          name || '(unknown)',
          String(waiting),
          String(blobs),
          formatBytes(sizeBytes),
          path,
        ],
      ),
      count: processes.length,
    },
    {
      title: 'Upload queue',
      heading: ['CLUSTER', 'WAITING', 'SIZE', 'FAILED', 'PROBLEM'],
      rows: (uploadQueues as admin.UploadQueue[]).map(
        ({ prefix, waiting, waitingBytes, failed, problem }) => [
          clusterOf(prefix),
          String(waiting),
          formatBytes(waitingBytes),
          String(failed),
          problem,
        ],
      ),
      count: uploadQueues.length,
    },
    {
      title: 'Transfers',
      heading: ['WAY', 'CLUSTER', 'SIZE', 'DONE', 'TIME', 'PATH OR DIGEST'],
      rows: (transfers as admin.Transfer[]).map(transferRow),
      count: transferCount,
    },
  ];
}

/** A path loses its start, since its end is what tells files apart. Other text loses its end. */
function fitted(table: string[][], columns: number): string[] {
  const starts = formatTable(table.map((row) => [...row.slice(0, -1), '|'])).map((line) => line.slice(0, -1));
  return starts.map((start, index) => {
    const subject = [...(table[index]?.at(-1) ?? '')];
    const width = Math.max(columns - start.length, MIN_SUBJECT_WIDTH);
    const isLongPath = subject.length > width && /^(cas|outputs|scratch)\//.test(subject.join(''));
    return (start + (isLongPath ? ['…', ...subject.slice(1 - width)] : subject).join('')).trimEnd();
  });
}

/** The sections share the rows, and what one leaves goes to those after it. */
export function activityLines(
  now: Snapshot,
  earlier?: Snapshot,
  { rows, columns } = { rows: Infinity, columns: Infinity },
): string[] {
  const lines = summary(now, earlier);
  const sections = sectionsOf(now.activity);
  for (const [index, { title, heading, rows: all, count }] of sections.entries()) {
    if (count === 0) {
      lines.push('', `${title}: none`);
      continue;
    }
    const share = Math.floor((rows - lines.length) / (sections.length - index));
    const shown = all.slice(0, Math.max(share - SECTION_LINES, 1)).map((row) => row.map(printable));
    lines.push('', shown.length < count ? `${title} (${shown.length} of ${count})` : title);
    lines.push(...fitted([heading, ...shown], columns));
  }
  return lines;
}
