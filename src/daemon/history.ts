import type { RequestObserver } from '../cache/request-observer.js';
import type { Service } from '../grpc/dispatcher.js';
import type { BuildRecords } from '../insight/history/build-records.js';
import type { InsightParts } from './insight-parts.js';

export function startHistory(_parts: InsightParts): {
  records: BuildRecords;
  observer: RequestObserver;
  service: Service;
} {
  const missing = (): never => {
    throw new Error('no history is kept yet');
  };
  return { records: { builds: missing, find: missing, actionsOf: missing }, observer: {}, service: () => {} };
}
