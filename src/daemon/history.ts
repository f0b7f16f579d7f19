import type { RequestObserver } from '../cache/request-observer.js';
import type { Service } from '../grpc/dispatcher.js';
import { historyService } from '../grpc/history-service.js';
import { BuildHistory } from '../insight/history/build-history.js';
import type { BuildRecords } from '../insight/history/build-records.js';
import { BuildReports } from '../insight/history/build-reports.js';
import { historyLimits } from '../insight/history/history-limits.js';
import type { InsightParts } from './insight-parts.js';

export function startHistory({ config, store, cache, mount, clock, log, started }: InsightParts): {
  records: BuildRecords;
  observer: RequestObserver;
  service: Service;
} {
  const history = new BuildHistory({
    database: store.database,
    routes: cache,
    // Bazel gives the Output Service its invocation id as the build's id.
    outputPathOf: (buildId) => mount.outputs.paths.records.running(buildId),
    limits: historyLimits(config.cache.maxSizeBytes),
    clock,
    log,
  });
  started.add('the history', () => history.close());
  const reports = new BuildReports({ records: history, routes: cache, store, mountPath: mount.path });
  return { records: history, observer: history, service: historyService(reports) };
}
