import type { Service } from '../grpc/dispatcher.js';
import type { Explanations } from '../insight/explain/explanations.js';
import type { BuildRecords } from '../insight/history/build-records.js';
import type { InsightParts } from './insight-parts.js';

export function startExplainer(
  _parts: InsightParts,
  _records: BuildRecords,
): { explanations: Explanations; service: Service } {
  const explain = (): Promise<never> => Promise.reject(new Error('nothing is explained yet'));
  return { explanations: { explain }, service: () => {} };
}
