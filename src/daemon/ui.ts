import type { Service } from '../grpc/dispatcher.js';
import type { Traffic } from '../insight/activity/traffic.js';
import type { Explanations } from '../insight/explain/explanations.js';
import type { BuildRecords } from '../insight/history/build-records.js';
import type { InsightParts } from './insight-parts.js';

export function startUi(
  _parts: InsightParts,
  _sources: { records: BuildRecords; explanations: Explanations; traffic: Traffic },
): Service {
  return () => {};
}
