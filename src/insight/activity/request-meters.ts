import { Histogram } from '../../base/histogram.js';
import type { ActionEvent, CacheRequest, RequestObserver } from '../../cache/request-observer.js';
import type { HeaderLabel } from '../../config/config.js';
import type { Headers } from '../../reapi/call.js';

type Shape = Pick<CacheRequest, 'kind' | 'method' | 'status' | 'tier'>;

/** The requests that have all their labels in common. */
export interface RequestSeries extends Shape {
  /** The prefix, or nothing for a local route. */
  readonly cluster: string | undefined;
  /** One for each configured label. */
  readonly headerValues: readonly string[];
  readonly durations: Histogram;
  count: number;
  sizeBytes: number;
}

export interface DurationSeries extends Omit<Shape, 'status'> {
  readonly durations: Histogram;
}

export type ExecutionStatus = 'ok' | 'failed' | 'cached' | 'error';

const STATUSES = {
  get: ['hit', 'miss', 'error'],
  put: ['ok', 'error'],
  contains: ['hit', 'miss', 'error'],
} as const;
const NO_VALUES: readonly string[] = [];

/** Counts what clients ask. The config bounds the series: no label's value comes from a client unchecked. */
export class RequestMeters implements RequestObserver {
  readonly series = new Map<string, RequestSeries>();
  readonly durations = new Map<string, DurationSeries>();
  /** By the cluster's prefix. */
  readonly executions = new Map<string | undefined, Record<ExecutionStatus, number>>();

  constructor(readonly labels: readonly HeaderLabel[]) {}

  onRequest(request: CacheRequest): void {
    const values = this.labels.length === 0 ? NO_VALUES : this.valuesIn(request.call.headers);
    const series = this.seriesOf(request, request.route.cluster, values);
    series.count += request.count;
    series.sizeBytes += request.sizeBytes;
    series.durations.add(request.durationMs);
  }

  onAction(event: ActionEvent): void {
    if (event.type === 'execution') this.executionsOn(event.route.cluster)[statusOf(event)]++;
  }

  /** Prometheus sees no rise in a series that begins above zero, so those of a route are made before their use. */
  prepare(cluster: string | undefined): void {
    const absent = this.labels.map(() => '');
    this.executionsOn(cluster);
    for (const kind of ['ac', 'cas', 'raw'] as const) {
      const isAlwaysLocal = cluster === undefined || kind === 'raw';
      for (const tier of isAlwaysLocal ? (['local'] as const) : (['local', 'cluster'] as const)) {
        for (const method of ['get', 'put', 'contains'] as const) {
          for (const status of STATUSES[method])
            this.seriesOf({ kind, method, status, tier }, cluster, absent);
        }
      }
    }
  }

  private valuesIn(headers: Headers): string[] {
    return this.labels.map(({ header, values }) => {
      const sent = headers.get(header)?.[0];
      return sent === undefined ? '' : (values.find((value) => value === sent) ?? 'other');
    });
  }

  private seriesOf(
    shape: Shape,
    cluster: string | undefined,
    headerValues: readonly string[],
  ): RequestSeries {
    const { kind, method, status, tier } = shape;
    // No cluster has the prefix "local", and neither prefixes nor values have line breaks.
    const key = `${kind} ${method} ${status} ${tier} ${cluster ?? 'local'}\n${headerValues.join('\n')}`;
    let series = this.series.get(key);
    if (!series) {
      const durations = this.durationsOf(shape);
      series = { kind, method, status, tier, cluster, headerValues, durations, count: 0, sizeBytes: 0 };
      this.series.set(key, series);
    }
    return series;
  }

  private durationsOf({ kind, method, tier }: Shape): Histogram {
    const key = `${kind} ${method} ${tier}`;
    const series = this.durations.get(key) ?? { kind, method, tier, durations: new Histogram() };
    this.durations.set(key, series);
    return series.durations;
  }

  private executionsOn(cluster: string | undefined): Record<ExecutionStatus, number> {
    const counts = this.executions.get(cluster) ?? { ok: 0, failed: 0, cached: 0, error: 0 };
    this.executions.set(cluster, counts);
    return counts;
  }
}

function statusOf({ error, result, wasCached }: ActionEvent): ExecutionStatus {
  if (error !== undefined || !result) return 'error';
  if (wasCached) return 'cached';
  return result.exitCode ? 'failed' : 'ok';
}
