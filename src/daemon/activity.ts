import type { RequestObserver } from '../cache/request-observer.js';
import type { Service } from '../grpc/dispatcher.js';
import type { Scrape } from '../http/http-server.js';
import { currentActivity } from '../insight/activity/current-activity.js';
import { Downloaders } from '../insight/activity/downloaders.js';
import type { Meters } from '../insight/activity/meters.js';
import { Recorder } from '../insight/activity/recorder.js';
import { RequestMeters } from '../insight/activity/request-meters.js';
import { totalsOf } from '../insight/activity/totals.js';
import type { Traffic } from '../insight/activity/traffic.js';
import { Activity } from '../reapi/activity-methods.js';
import { describeQueues } from './flush.js';
import type { InsightParts } from './insight-parts.js';

/** A day of traffic without a pause. */
const MAX_SAMPLES = 8640;
/** Keeps the samples to about a thousandth of a small cache. */
const CACHE_BYTES_PER_SAMPLE = 64 * 1024;

/** Starts what is behind `/metrics`, `top`, `stats` and the page's charts. */
export function startActivity(
  { config, store, cache, mount, clock, log, started }: InsightParts,
  { executor, startedAtMs }: Pick<Meters, 'executor' | 'startedAtMs'>,
): { observer: RequestObserver; traffic: Traffic; scrape: Scrape; service: Service } {
  const requests = new RequestMeters(config.metrics.labels);
  const meters: Meters = {
    requests,
    mount: mount.vfs.fileSystem.meters,
    cache,
    store,
    executor,
    startedAtMs,
  };
  const downloaders = new Downloaders(clock);
  meters.mount.onDownload = (download) => downloaders.begin(download);

  const maxSamples = Math.min(MAX_SAMPLES, Math.ceil(config.cache.maxSizeBytes / CACHE_BYTES_PER_SAMPLE));
  const { database } = store;
  const recorder = new Recorder({ totals: () => totalsOf(meters), maxSamples, database, clock, log });
  started.add('the stats', () => recorder.close());

  return {
    observer: requests,
    traffic: recorder,
    scrape: async () => (await import('../insight/activity/scrape.js')).scrape(meters),
    service: (dispatcher) => {
      dispatcher.unary(Activity.getActivity, () =>
        Promise.resolve({
          ...currentActivity(meters, downloaders),
          uploadQueues: describeQueues(cache.uploads.all),
        }),
      );
      dispatcher.unary(Activity.getStats, async ({ zeroes }) => ({
        ...(await recorder.stats(zeroes)),
        cache: { directory: config.cache.directory, ...store.usage() },
      }));
    },
  };
}
