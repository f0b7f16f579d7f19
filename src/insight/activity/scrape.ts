import { getSystemErrorName } from 'node:util';
import { AggregatorRegistry } from 'prom-client';
import type { UploadQueue } from '../../cache/upload-queue.js';
import { manifest } from '../../config/manifest.js';
import type { Transfers } from '../../upstream/transfers.js';
import type { Meters } from './meters.js';
import { type Labels, type MetricFamily, type Point, counter, gauge, histogram } from './metric-family.js';
import type { RequestSeries } from './request-meters.js';

/** The page `/metrics`. Load this module on first use: prom-client is large. */
export async function scrape(meters: Meters): Promise<{ text: string; contentType: string }> {
  const parts = [requestMetrics, clusterMetrics, storeMetrics, mountMetrics, executorMetrics, processMetrics];
  // This is how prom-client takes values that were counted elsewhere.
  const registry = AggregatorRegistry.aggregate([parts.flatMap((metricsOf) => metricsOf(meters))]);
  return { text: await registry.metrics(), contentType: registry.contentType };
}

/** To Prometheus an empty value is no label at all, so the default cluster needs a name. */
function clusterLabel(prefix: string | undefined): Labels {
  return { cluster: prefix === '' ? '(default)' : (prefix ?? 'local') };
}

function requestMetrics({ requests, cache }: Meters): MetricFamily[] {
  requests.prepare(undefined);
  for (const { config } of cache.clusterStates()) requests.prepare(config.prefix);
  const labelsOf = ({ kind, method, tier, cluster, headerValues }: RequestSeries): Labels => {
    const configured = requests.labels.map(({ name }, index) => [name, headerValues[index] ?? ''] as const);
    return { kind, method, tier, ...clusterLabel(cluster), ...Object.fromEntries(configured) };
  };
  const series = [...requests.series.values()];
  return [
    counter(
      'clientd_cache_requests_total',
      'Blobs, action results and entries that clients asked for, stored or checked.',
      series.map((each) => [{ ...labelsOf(each), status: each.status }, each.count]),
    ),
    counter(
      'clientd_cache_bytes_total',
      'Bytes that clients were sent or stored, uncompressed.',
      series.filter(({ method }) => method !== 'contains').map((each) => [labelsOf(each), each.sizeBytes]),
    ),
    histogram(
      'clientd_cache_request_duration_seconds',
      "How long clients' calls took.",
      [...requests.durations.values()].map(({ durations, ...labels }) => [labels, durations]),
    ),
    counter(
      'clientd_executions_total',
      'Execute and WaitExecution calls that ended.',
      [...requests.executions].flatMap(([prefix, counts]) =>
        Object.entries(counts).map(([status, count]): Point => [{ ...clusterLabel(prefix), status }, count]),
      ),
    ),
  ];
}

function clusterMetrics({ cache }: Meters): MetricFamily[] {
  const byDirection = (read: (transfers: Transfers, isUpload: boolean) => number): Point[] =>
    [...cache.transfers].flatMap(([prefix, transfers]): Point[] => [
      [{ ...clusterLabel(prefix), direction: 'download' }, read(transfers, false)],
      [{ ...clusterLabel(prefix), direction: 'upload' }, read(transfers, true)],
    ]);
  const byQueue = (read: (backlog: UploadQueue['backlog']) => number): Point[] =>
    cache.uploads.all.map(({ backlog }) => [clusterLabel(backlog.destination.prefix), read(backlog)]);
  return [
    gauge(
      'clientd_cluster_online',
      'Whether the cluster counts as online.',
      cache.clusterStates().map(({ config, outage }) => [clusterLabel(config.prefix), outage ? 0 : 1]),
    ),
    counter(
      'clientd_cluster_bytes_total',
      'Bytes of blobs from and to the cluster, uncompressed.',
      byDirection((transfers, isUpload) => (isUpload ? transfers.uploadedBytes : transfers.downloadedBytes)),
    ),
    gauge(
      'clientd_cluster_transfers',
      'Blobs or batches that are on their way, or wait for their turn.',
      byDirection(
        ({ running }, isUpload) => [...running].filter((each) => each.isUpload === isUpload).length,
      ),
    ),
    gauge(
      'clientd_upload_queue_waiting',
      'Blobs and results that wait to be uploaded.',
      byQueue(({ count }) => count),
    ),
    gauge(
      'clientd_upload_queue_bytes',
      'The size of the uploads that wait.',
      byQueue(({ sizeBytes }) => sizeBytes),
    ),
    gauge(
      'clientd_upload_queue_failed',
      'Uploads given up since the last flush.',
      byQueue(({ failed }) => failed.size),
    ),
  ];
}

function storeMetrics({ store }: Meters): MetricFamily[] {
  const { usedBytes, maxSizeBytes, pinnedBytes, blobs } = store.usage();
  return [
    gauge('clientd_store_used_bytes', 'The disk space that the store takes.', usedBytes),
    gauge('clientd_store_max_bytes', 'The configured cache.maxSize.', maxSizeBytes),
    gauge('clientd_store_pinned_bytes', 'The size of the blobs that cannot be evicted.', pinnedBytes),
    gauge('clientd_store_blobs', 'Blobs in the store.', blobs),
    counter('clientd_store_evictions_total', 'Blobs that were evicted.', store.evicted.blobs),
    counter(
      'clientd_store_evicted_bytes_total',
      'The size of the blobs that were evicted.',
      store.evicted.sizeBytes,
    ),
  ];
}

function mountMetrics({ mount }: Meters): MetricFamily[] {
  return [
    counter(
      'clientd_fuse_operations_total',
      'Requests that the kernel sent to the mount.',
      [...mount.operations].map(([operation, { count }]) => [{ operation }, count]),
    ),
    counter('clientd_fuse_errors_total', 'Requests to the mount that were answered with an error.', [
      // The one to alert on, so it is there from the start.
      [{ errno: 'EIO' }, 0],
      ...[...mount.failures].map(([errno, count]): Point => [{ errno: getSystemErrorName(-errno) }, count]),
    ]),
    gauge('clientd_fuse_waiting', 'Requests to the mount that wait now.', mount.waiting),
    histogram('clientd_fuse_wait_duration_seconds', 'How long the requests took that had to wait.', [
      [{}, mount.waits],
    ]),
    counter('clientd_fuse_downloads_total', 'Blobs that the mount waited for and got.', mount.downloads),
    counter(
      'clientd_fuse_downloaded_bytes_total',
      'The size of the blobs that the mount waited for.',
      mount.downloadedBytes,
    ),
  ];
}

function executorMetrics({ executor }: Meters): MetricFamily[] {
  const { slots, running, queued } = executor.state();
  return [
    gauge('clientd_executor_slots', 'How many actions may run on this machine at once.', slots),
    gauge('clientd_executor_running', 'Actions that run on this machine.', running),
    gauge('clientd_executor_queued', 'Actions that wait for a slot.', queued),
  ];
}

function processMetrics({ startedAtMs }: Meters): MetricFamily[] {
  const { user, system } = process.cpuUsage();
  return [
    gauge('clientd_build_info', 'Always 1, with the version as a label.', [
      [{ version: manifest.version }, 1],
    ]),
    gauge('process_start_time_seconds', 'When the daemon started, since the epoch.', startedAtMs / 1000),
    gauge('process_resident_memory_bytes', "The daemon's resident memory.", process.memoryUsage.rss()),
    counter('process_cpu_seconds_total', "The daemon's user and system time.", (user + system) / 1e6),
  ];
}
