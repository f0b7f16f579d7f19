import { realpathSync } from 'node:fs';
import type { Log } from '../base/log.js';
import { StatusError, failedPrecondition } from '../base/status-error.js';
import type { MountConfig } from '../config/config.js';
import type { Mounted } from '../fuse/driver.js';
import { SUCCESSION_VERSION, mountKernel, takeOver } from '../fuse/kernel/mount-kernel.js';
import { MountPoint } from '../fuse/mount-point.js';
import type { Vfs } from '../vfs/vfs.js';
import type { ServiceManager } from './service-manager.js';

export interface TreeMountOptions {
  readonly config: MountConfig;
  readonly cacheDirectory: string;
  readonly vfs: Vfs;
  readonly manager: ServiceManager | undefined;
  readonly log: Log;
}

/** The file tree on its mount point: an earlier daemon's mount if that can be carried on, else a new one. */
export class TreeMount {
  private constructor(
    readonly mountPoint: MountPoint,
    private readonly mounted: Mounted,
    readonly wasTakenOver: boolean,
    /** Why the mount will end with this daemon. */
    readonly takeoverProblem: string | undefined,
  ) {}

  /** Call it in the same turn that opened the tree, before anything reclaims what the kernel may still hold. */
  static async open(options: TreeMountOptions): Promise<TreeMount> {
    return TreeMount.takeOver(options) ?? TreeMount.mountAfresh(options);
  }

  private static takeOver({
    config,
    cacheDirectory,
    vfs,
    manager,
    log,
  }: TreeMountOptions): TreeMount | undefined {
    if (manager?.inheritedFd === undefined) return undefined;
    try {
      const mountPoint = MountPoint.locate(config, realpathSync(cacheDirectory));
      if (config.driver !== 'kernel' || !vfs.handover.resume(termsOf(mountPoint)))
        throw failedPrecondition('its settings or its tree have changed');
      const mounted = takeOver(manager.inheritedFd, { mountPoint, fileSystem: vfs.fileSystem, log });
      manager.inheritedFd = undefined;
      // Not awaited: it can wait behind a download. Later invalidations queue up behind it.
      vfs.handover.catchUp().catch((cause: unknown) => log.warn(StatusError.from(cause).message));
      return new TreeMount(mountPoint, mounted, true, undefined);
    } catch (cause) {
      log.warn(
        `mounting afresh, since the old mount cannot be taken over: ${StatusError.from(cause).message}`,
      );
      return undefined;
    }
  }

  private static async mountAfresh(options: TreeMountOptions): Promise<TreeMount> {
    const { config, cacheDirectory, vfs, manager, log } = options;
    await dropInheritedMount(cacheDirectory, manager);
    // On a full disk, the old terms stay. Nobody has a descriptor to go with them any more.
    await vfs.handover.forgetMount().catch(() => {});
    const mount =
      config.driver === 'libfuse'
        ? (await import('../fuse/libfuse/mount-libfuse.js')).mountLibfuse
        : mountKernel;
    const mountPoint = await MountPoint.prepare(config, realpathSync(cacheDirectory));
    const mounted = await mount({ mountPoint, fileSystem: vfs.fileSystem, log });
    return new TreeMount(mountPoint, mounted, false, await offer(mounted, mountPoint, options));
  }

  get isAlive(): boolean {
    return this.mounted.isAlive;
  }

  /** If no daemon follows after all, whoever keeps the mount's descriptor unmounts. */
  async stop(mayBeFollowed: boolean): Promise<void> {
    const { succession, isAlive } = this.mounted;
    if (mayBeFollowed && isAlive && this.takeoverProblem === undefined && 'leave' in succession)
      succession.leave();
    else await this.mounted.unmount();
  }
}

/** Ends an earlier daemon's mount, wherever it is. */
export async function dropInheritedMount(
  cacheDirectory: string,
  manager: ServiceManager | undefined,
): Promise<void> {
  if (manager?.dropInheritedMount()) await MountPoint.clearLeftovers(realpathSync(cacheDirectory));
}

function termsOf(mountPoint: MountPoint): string {
  return `${SUCCESSION_VERSION} ${mountPoint.identify() ?? 'unmounted'}`;
}

/** Gives the reason if the mount cannot be offered to a later daemon. */
async function offer(
  { succession }: Mounted,
  mountPoint: MountPoint,
  { vfs, manager }: TreeMountOptions,
): Promise<string | undefined> {
  if ('problem' in succession) return succession.problem;
  if (!manager?.keepsMount) return 'only a daemon from "clientd start" or the systemd unit hands it over';
  try {
    await vfs.handover.offer(termsOf(mountPoint));
    manager.keepMount(succession.fd);
    return undefined;
  } catch (cause) {
    await vfs.handover.forgetMount().catch(() => {});
    return StatusError.from(cause).message;
  }
}
