import type { admin } from '../../reapi/messages.js';

const COUNTERS = ['hits', 'misses', 'downloadedBytes', 'uploadedBytes', 'localBytes'] as const;

export type TrafficTotals = Record<(typeof COUNTERS)[number], number>;
export type TrafficBucket = TrafficTotals & { readonly startMs: number };

export function totalOf(samples: readonly admin.ITrafficSample[]): TrafficTotals {
  const totals = { hits: 0, misses: 0, downloadedBytes: 0, uploadedBytes: 0, localBytes: 0 };
  for (const sample of samples) {
    for (const counter of COUNTERS) totals[counter] += sample[counter] ?? 0;
  }
  return totals;
}

/** `count` intervals, of which the last holds `nowMs`. A sample counts where it starts. */
export function bucketsOf(
  samples: readonly admin.ITrafficSample[],
  nowMs: number,
  { bucketMs, count }: { bucketMs: number; count: number },
): TrafficBucket[] {
  const firstMs = (Math.floor(nowMs / bucketMs) + 1 - count) * bucketMs;
  const groups = Array.from({ length: count }, (): admin.ITrafficSample[] => []);
  for (const sample of samples)
    groups[Math.floor(((sample.startMs ?? 0) - firstMs) / bucketMs)]?.push(sample);
  return groups.map((group, index) => ({ startMs: firstMs + index * bucketMs, ...totalOf(group) }));
}
