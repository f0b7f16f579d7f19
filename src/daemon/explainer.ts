import type { Service } from '../grpc/dispatcher.js';
import { explainService } from '../grpc/explain-service.js';
import type { Explanations } from '../insight/explain/explanations.js';
import type { BuildRecords } from '../insight/history/build-records.js';
import type { InsightParts } from './insight-parts.js';

export function startExplainer(
  { config, store, cache, clock }: InsightParts,
  records: BuildRecords,
): { explanations: Explanations; service: Service } {
  const load = async (): Promise<Explanations> => {
    const { Explainer } = await import('../insight/explain/explainer.js');
    const cacheDirectory = config.cache.directory;
    return new Explainer({ records, routes: cache, store, cacheDirectory, clock });
  };
  let loaded: Promise<Explanations> | undefined;
  const explanations: Explanations = {
    explain: async (request, call) => (await (loaded ??= load())).explain(request, call),
  };
  return { explanations, service: explainService(explanations) };
}
