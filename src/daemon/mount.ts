import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError, failedPrecondition } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { Config } from '../config/config.js';
import { type MountState, OutputService } from '../outputs/output-service.js';
import type { Store } from '../store/store.js';
import { type Vfs, openVfs } from '../vfs/vfs.js';
import type { ServiceManager } from './service-manager.js';
import type { TreeMount } from './tree-mount.js';

/** The part of the cache that blobs may fill which were prefetched and not yet read. */
const PREFETCH_SHARE = 0.1;

export interface MountOptions {
  readonly config: Config;
  readonly store: Store;
  readonly routes: Routes;
  readonly manager?: ServiceManager | undefined;
  readonly clock: Clock;
  readonly log: Log;
}

export interface Mount {
  readonly outputs: OutputService;
  /** Nothing when there is no mount. */
  readonly path: string | undefined;
  /** Why the mount that the config asks for is not there. */
  readonly problem: string | undefined;
  /** Nothing when there is no mount. */
  readonly takeover: Pick<TreeMount, 'wasTakenOver' | 'takeoverProblem'> | undefined;
  readonly vfs: Vfs;
  /** As it is now: someone may have unmounted it. */
  state(): MountState;
  stop(): Promise<void>;
}

/** Opens the file tree and mounts it if it can. The tree opens either way, since its files need their pins. */
export async function startMount({
  config,
  store,
  routes,
  manager,
  clock,
  log,
}: MountOptions): Promise<Mount> {
  const linux = process.platform === 'linux' ? await import('./tree-mount.js') : undefined;
  const { database } = store;
  const { directory } = config.cache;
  const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
  const retryForMs = config.mount ? config.mount.retryForMs : 0;
  const prefetchBudgetBytes =
    config.mount && config.mount.prefetch ? config.cache.maxSizeBytes * PREFETCH_SHARE : undefined;
  const vfs = openVfs({
    directory,
    store,
    database,
    routes,
    owner,
    retryForMs,
    prefetchBudgetBytes,
    clock,
    log,
  });

  let mounted: TreeMount | undefined;
  let problem: string | undefined;
  try {
    if (!config.mount) await linux?.dropInheritedMount(directory, manager);
    else if (!linux) throw failedPrecondition('the mount needs Linux');
    else
      mounted = await linux.TreeMount.open({
        config: config.mount,
        cacheDirectory: directory,
        vfs,
        manager,
        log,
      });
  } catch (error) {
    problem = StatusError.from(error).message;
  }

  function mountState(): MountState {
    if (!config.mount) return { problem: 'its config says "mount": false' };
    if (mounted?.isAlive) {
      const { mountPoint } = mounted;
      return {
        path: config.mount.path,
        realPath: mountPoint.path,
        outputsPaths: () => mountPoint.pathsOf('/outputs'),
      };
    }
    return { problem: problem ?? `${config.mount.path} was unmounted; restart clientd` };
  }

  const outputs = new OutputService({
    ...config.outputs,
    vfs,
    store,
    database,
    routes,
    mountState,
    clock,
    log,
  });
  return {
    outputs,
    path: mounted && config.mount ? config.mount.path : undefined,
    problem,
    takeover: mounted,
    vfs,
    state: mountState,
    async stop() {
      try {
        await Promise.all([
          outputs.paths.stop(),
          outputs.history?.stop(),
          mounted?.stop(!manager?.isLastDaemon),
        ]);
      } finally {
        await vfs.close();
      }
    },
  };
}
