import { BUCKET_BOUNDS_MS, type Histogram } from '../../base/histogram.js';

export type Labels = Readonly<Record<string, string>>;
export type Point<Value = number> = readonly [Labels, Value];

/** A metric with all its series, in the form in which prom-client exchanges them. */
export interface MetricFamily {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  /** Series with the same labels are added up. */
  readonly aggregator: 'sum';
  readonly values: { readonly metricName?: string; readonly labels: Labels; readonly value: number }[];
}

function plain(
  type: 'counter' | 'gauge',
  name: string,
  help: string,
  points: number | readonly Point[],
): MetricFamily {
  const all: readonly Point[] = typeof points === 'number' ? [[{}, points]] : points;
  return { name, help, type, aggregator: 'sum', values: all.map(([labels, value]) => ({ labels, value })) };
}

export function counter(name: string, help: string, points: number | readonly Point[]): MetricFamily {
  return plain('counter', name, help, points);
}

export function gauge(name: string, help: string, points: number | readonly Point[]): MetricFamily {
  return plain('gauge', name, help, points);
}

/** In seconds. */
export function histogram(name: string, help: string, points: readonly Point<Histogram>[]): MetricFamily {
  const values: MetricFamily['values'] = [];
  for (const [labels, { counts, sumMs }] of points) {
    let total = 0;
    for (const [bucket, count] of counts.entries()) {
      const boundMs = BUCKET_BOUNDS_MS[bucket];
      const le = boundMs === undefined ? '+Inf' : String(boundMs / 1000);
      total += count;
      values.push({ metricName: `${name}_bucket`, labels: { ...labels, le }, value: total });
    }
    values.push({ metricName: `${name}_sum`, labels, value: sumMs / 1000 });
    values.push({ metricName: `${name}_count`, labels, value: total });
  }
  return { name, help, type: 'histogram', aggregator: 'sum', values };
}
