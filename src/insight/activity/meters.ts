import type { Cache } from '../../cache/cache.js';
import type { Store } from '../../store/store.js';
import type { MountMeters } from '../../vfs/mount-meters.js';
import type { RequestMeters } from './request-meters.js';

/** Where the daemon's counts are. All start at zero with the process, and only rise. */
export interface Meters {
  readonly requests: RequestMeters;
  readonly mount: MountMeters;
  readonly cache: Pick<Cache, 'transfers' | 'uploads' | 'clusterStates'>;
  readonly store: Pick<Store, 'usage' | 'evicted'>;
  readonly executor: { state(): { slots: number; running: number; queued: number } };
  readonly startedAtMs: number;
}
