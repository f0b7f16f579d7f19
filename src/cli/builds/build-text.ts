import { admin } from '../../reapi/messages.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatNumber,
  formatTable,
  paint,
  printable,
} from '../terminal.js';
import { digestText, folderOf, outcomeName, streamPathOf } from './build-json.js';

const { Outcome, Presence } = admin.ActionRun;

const SHORT_ID_LENGTH = 8;
const HEADINGS = ['BUILD', 'STARTED', 'TOOK', 'HITS', 'MISSES', 'FAILED', 'DOWN', 'UP', 'SAVED', 'WORKSPACE'];

function formatTook({ startedAtMs, endedAtMs }: admin.Build | admin.ActionRun): string {
  const durationMs = Math.max(endedAtMs - startedAtMs, 0);
  if (durationMs < 1000) return `${durationMs} ms`;
  return durationMs < 10_000 ? `${(durationMs / 1000).toFixed(1)} s` : formatDuration(durationMs);
}

function formatAge({ startedAtMs }: admin.Build): string {
  return `${formatDuration(Date.now() - startedAtMs)} ago`;
}

/** The start of an id, if that names no other build. */
function shortId(id: string, all: readonly admin.Build[]): string {
  const start = id.slice(0, SHORT_ID_LENGTH);
  return all.some((other) => other.id !== id && other.id.startsWith(start)) ? id : start;
}

export function formatBuilds(shown: readonly admin.Build[], all: readonly admin.Build[]): string[] {
  if (all.length === 0) return ['No build is recorded yet. Run one, as with "clientd bazel build //...".'];
  const rows = shown.map((build) => [
    printable(shortId(build.id, all)),
    formatAge(build),
    formatTook(build),
    formatNumber(build.hits),
    formatNumber(build.misses),
    build.failures > 0 ? paint('red', formatNumber(build.failures)) : '0',
    ...[build.downloadedBytes, build.uploadedBytes, build.savedBytes].map(formatBytes),
    printable(build.workspace || '-'),
  ]);
  const table = formatTable([HEADINGS.map((text) => paint('bold', text)), ...rows]);
  return [...table, ...formatRest(all.length - shown.length, 'build')];
}

export function formatBuild(
  build: admin.Build,
  actions: readonly admin.ActionRun[],
  mountPath: string,
  limit: number,
): string[] {
  const { hits, misses, failures, droppedActions } = build;
  const [actionCount, hit, missed, failed] = [hits + misses, hits, misses, failures].map(formatNumber);
  const saved = `${formatBytes(build.reusedBytes)} read from this disk, ${formatBytes(build.lazyBytes)} left lazy`;
  const summary = formatTable([
    ['Build', printable(build.tool ? `${build.id} (${build.tool})` : build.id)],
    ...(build.workspace ? [['Workspace', printable(build.workspace)]] : []),
    ['Started', `${formatAge(build)}, and took ${formatTook(build)}`],
    ['Actions', `${actionCount}: ${hit} hit, ${missed} missed, ${failed} failed`],
    ['Moved', `${formatBytes(build.downloadedBytes)} down, ${formatBytes(build.uploadedBytes)} up`],
    ['Saved', `${formatBytes(build.savedBytes)}: ${saved}`],
  ]);
  const lines = [...summary, ''];
  const titles = formatTable(actions.map(titleCells));
  actions.forEach((run, index) => {
    lines.push(titles[index] ?? '');
    if (run.error) lines.push(`  ${printable(run.error)}`);
    lines.push(`  ${paint('dim', printable(placeOf(run, mountPath)))}`);
    for (const stream of run.failed ? (['stdout', 'stderr'] as const) : []) {
      const path = streamPathOf(run, stream, mountPath);
      if (path) lines.push(`  ${stream}: ${printable(path)}`);
    }
  });
  const restCount = hits + misses - droppedActions - actions.length;
  if (actions.length === limit) lines.push(...formatRest(restCount, 'action'));
  if (droppedActions > 0)
    lines.push(
      `The history had no room for ${formatCount(droppedActions, 'action')}, which it only counted.`,
    );
  return lines;
}

function titleCells(run: admin.ActionRun): string[] {
  const failure = run.exitCode === 0 ? 'error' : `exit ${run.exitCode}`;
  return [
    run.failed ? paint('red', failure) : outcomeName(run),
    formatTook(run),
    printable(run.mnemonic || '-'),
    printable(run.target || '-'),
  ];
}

function placeOf(run: admin.ActionRun, mountPath: string): string {
  const folder = folderOf(run, mountPath);
  const digest = digestText(run.action);
  if (folder) return run.presence === Presence.PRESENT ? folder : `${folder} (its cluster did not answer)`;
  if (run.presence !== Presence.ABSENT)
    return `${digest} (no folder: ${mountPath ? 'no path in the mount leads to its route' : 'there is no mount'})`;
  const wasSent = run.outcome === Outcome.EXECUTED;
  return `${digest} (no folder: the Action ${wasSent ? 'has been evicted' : 'was never sent, or has been evicted'})`;
}

function formatRest(count: number, noun: string): string[] {
  return count > 0 ? [`${formatCount(count, `more ${noun}`)}; --limit 0 lists all.`] : [];
}
