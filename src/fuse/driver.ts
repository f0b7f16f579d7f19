import type { Log } from '../base/log.js';
import type { FileSystem } from '../vfs/file-system.js';
import type { MountPoint } from './mount-point.js';

export interface DriverOptions {
  readonly mountPoint: MountPoint;
  readonly fileSystem: FileSystem;
  readonly log: Log;
}

export interface Mounted {
  /** False once someone else has unmounted it. */
  readonly isAlive: boolean;
  /** Fails the requests that wait, and unmounts even if the mount is in use. */
  unmount(): Promise<void>;
  /** How a later daemon can carry on with it, or why none can. */
  readonly succession: Succession | { readonly problem: string };
}

export interface Succession {
  /** The mount lives while any process has this open. */
  readonly fd: number;
  /** Stops serving, and leaves the requests that wait for the next daemon. */
  leave(): void;
}

/** Mounts the tree. It rejects with a message that says what the user can do. */
export type Driver = (options: DriverOptions) => Promise<Mounted>;
