import type { Meters } from './meters.js';
import type { RequestSeries } from './request-meters.js';

export type Outcome = 'localHits' | 'clusterHits' | 'misses' | 'writes' | 'errors';

type Total =
  | `${RequestSeries['kind']}.${Outcome}`
  | 'executions'
  | 'downloadedBytes'
  | 'uploadedBytes'
  | 'localBytes'
  | 'mountDownloads'
  | 'mountDownloadedBytes'
  | 'evictedBlobs'
  | 'evictedBytes';

/** The counts behind `stats` and the samples. One that is absent is zero. These names are stored. */
export type Totals = Partial<Record<Total, number>>;

/** Since the daemon started. */
export function totalsOf({ requests, mount, cache, store }: Meters): Totals {
  const totals: Totals = {
    mountDownloads: mount.downloads,
    mountDownloadedBytes: mount.downloadedBytes,
    evictedBlobs: store.evicted.blobs,
    evictedBytes: store.evicted.sizeBytes,
  };
  const add = (name: Total, amount: number): void => void (totals[name] = (totals[name] ?? 0) + amount);
  for (const series of requests.series.values()) {
    const outcome = outcomeOf(series);
    if (outcome) add(`${series.kind}.${outcome}`, series.count);
    if (outcome === 'localHits') add('localBytes', series.sizeBytes);
  }
  for (const { ok, failed } of requests.executions.values()) add('executions', ok + failed);
  for (const { downloadedBytes, uploadedBytes } of cache.transfers.values()) {
    add('downloadedBytes', downloadedBytes);
    add('uploadedBytes', uploadedBytes);
  }
  return totals;
}

/** `a + factor × b`, less the counts that come to zero. */
export function combine(a: Totals, b: Totals, factor: 1 | -1): Totals {
  const names = Object.keys({ ...a, ...b }) as Total[];
  const sums = names.map((name) => [name, (a[name] ?? 0) + factor * (b[name] ?? 0)] as const);
  return Object.fromEntries(sums.filter(([, sum]) => sum !== 0));
}

/** What a sample and `top` show. */
export function trafficOf(
  totals: Totals,
): Record<'hits' | 'misses' | `${'downloaded' | 'uploaded' | 'local'}Bytes`, number> {
  const { downloadedBytes = 0, uploadedBytes = 0, localBytes = 0 } = totals;
  const hits = (totals['ac.localHits'] ?? 0) + (totals['ac.clusterHits'] ?? 0);
  return { hits, misses: totals['ac.misses'] ?? 0, downloadedBytes, uploadedBytes, localBytes };
}

function outcomeOf({ method, status, tier }: RequestSeries): Outcome | undefined {
  if (status === 'error') return 'errors';
  if (method === 'contains') return undefined;
  if (status === 'hit') return tier === 'local' ? 'localHits' : 'clusterHits';
  return status === 'miss' ? 'misses' : 'writes';
}
