import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { Cache } from '../cache/cache.js';
import type { Config } from '../config/config.js';
import type { Store } from '../store/store.js';
import type { Mount } from './mount.js';
import type { StopOrder } from './stop-order.js';

/** What the history, `explain`, the meters and the page are built on. */
export interface InsightParts {
  readonly config: Config;
  readonly store: Store;
  readonly cache: Cache;
  readonly mount: Mount;
  readonly clock: Clock;
  readonly log: Log;
  readonly started: StopOrder;
}
