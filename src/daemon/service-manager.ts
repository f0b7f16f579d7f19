import { closeSync } from 'node:fs';
import type { Log } from '../base/log.js';
import { sendDatagram } from '../fuse/unix-socket.js';

export const MOUNT_FD_NAME = 'mount';
const FIRST_PASSED_FD = 3;
const VARIABLES = ['NOTIFY_SOCKET', 'FDSTORE', 'LISTEN_PID', 'LISTEN_FDS', 'LISTEN_FDNAMES'];

/** Whoever started the daemon, if it speaks sd_notify(3): systemd, or the keeper of a daemon in the background. */
export class ServiceManager {
  /** Whether it holds the mount's descriptor from one daemon to the next. */
  readonly keepsMount: boolean;
  /** The descriptor that an earlier daemon left with it. */
  inheritedFd: number | undefined;
  /** Set once it is known that no daemon follows this one. */
  isLastDaemon = false;
  private readonly socketName: string | undefined;

  /** Takes its variables out of `env`, so that no child speaks for the daemon. */
  constructor(
    env: NodeJS.ProcessEnv,
    private readonly log: Log,
  ) {
    this.socketName = env.NOTIFY_SOCKET;
    this.keepsMount = !!this.socketName && Number(env.FDSTORE) > 0;
    const names = env.LISTEN_PID === String(process.pid) ? (env.LISTEN_FDNAMES?.split(':') ?? []) : [];
    if (names.includes(MOUNT_FD_NAME)) this.inheritedFd = FIRST_PASSED_FD + names.indexOf(MOUNT_FD_NAME);
    for (const name of VARIABLES) delete env[name];
  }

  /** Takes assignments such as `READY=1`. */
  notify(...assignments: string[]): void {
    try {
      this.send(assignments);
    } catch (error) {
      this.log.warn({ err: error, socket: this.socketName }, 'could not notify the service manager');
    }
  }

  keepMount(fd: number): void {
    this.send(['FDSTORE=1', `FDNAME=${MOUNT_FD_NAME}`], fd);
  }

  /** Once nobody has its descriptor, the kernel fails whatever waits on the old mount. False if there is none. */
  dropInheritedMount(): boolean {
    if (this.inheritedFd === undefined) return false;
    closeSync(this.inheritedFd);
    this.inheritedFd = undefined;
    this.notify('FDSTOREREMOVE=1', `FDNAME=${MOUNT_FD_NAME}`);
    return true;
  }

  private send(assignments: readonly string[], fd?: number): void {
    const text = assignments.map((assignment) => assignment.replaceAll('\n', ' ')).join('\n');
    if (this.socketName) sendDatagram(this.socketName, { text, fd });
  }
}
