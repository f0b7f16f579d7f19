import { lstat, opendir, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import type { CacheConfig } from '../../config/config.js';
import type { admin } from '../../reapi/messages.js';
import { formatBytes } from '../terminal.js';
import { type Finding, type Verdict, fault, verdictOf } from './check.js';
import { nearestExisting } from './nearest-existing.js';

const MIN_FREE_BYTES = 128 * 1024 * 1024;
const MAX_PINNED_SHARE = 0.8;
const MEASURE_FOR_MS = 5000;

/** Stops at `enoughBytes`. Gives nothing if the folder is too large to measure in time. */
async function measure(directory: string, enoughBytes: number): Promise<number | undefined> {
  const deadlineMs = performance.now() + MEASURE_FOR_MS;
  const folders = [directory];
  let usedBytes = 0;
  for (let folder = folders.pop(); folder !== undefined; folder = folders.pop()) {
    for await (const { name } of await opendir(folder).catch(() => [])) {
      if (usedBytes >= enoughBytes) return usedBytes;
      if (performance.now() > deadlineMs) return undefined;
      const stats = await lstat(join(folder, name)).catch(() => undefined);
      usedBytes += (stats?.blocks ?? 0) * 512;
      if (stats?.isDirectory()) folders.push(join(folder, name));
    }
  }
  return usedBytes;
}

export async function checkDisk(
  { directory, maxSizeBytes }: CacheConfig,
  status: admin.Status | undefined,
): Promise<Verdict> {
  const { bavail, bsize, files, ffree } = await statfs(await nearestExisting(directory));
  const freeBytes = bavail * bsize;
  const free = `the disk of ${directory} has ${formatBytes(freeBytes)} free`;
  const usedBytes = status?.cache?.usedBytes ?? (await measure(directory, maxSizeBytes - freeBytes));
  const findings: Finding[] = [];
  // Some file systems count no inodes.
  const lacksInodes = files > 0 && ffree === 0;
  if (freeBytes < MIN_FREE_BYTES || lacksInodes) {
    const message = lacksInodes ? `${free}, but no inodes` : free;
    findings.push(fault('disk-full', message, 'free some space, as with "clientd gc"'));
  } else if (usedBytes !== undefined && usedBytes + freeBytes < maxSizeBytes) {
    const message = `${free}, too little for the cache to reach cache.maxSize (${formatBytes(maxSizeBytes)})`;
    const remedy = `set cache.maxSize below ${formatBytes(usedBytes + freeBytes)}, or free some space`;
    findings.push(fault('disk-below-max-size', message, remedy));
  }
  const pinnedBytes = status?.cache?.pinnedBytes ?? 0;
  const budgetBytes = status?.cache?.maxSizeBytes ?? maxSizeBytes;
  if (pinnedBytes > budgetBytes * MAX_PINNED_SHARE) {
    const message = `pins hold ${formatBytes(pinnedBytes)} of the cache's ${formatBytes(budgetBytes)}; at the limit, writes fail`;
    const remedy = 'remove output paths (see "clientd outputs") or files in scratch/, or raise cache.maxSize';
    findings.push(fault('cache-pinned', message, remedy));
  }
  return verdictOf(findings, free);
}
