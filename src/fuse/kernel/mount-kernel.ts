import { writevSync } from 'node:fs';
import { untilAborted } from '../../base/clock.js';
import { StatusError, unavailable } from '../../base/status-error.js';
import type { Driver, DriverOptions, Mounted } from '../driver.js';
import { Connection } from './connection.js';
import { Notifier } from './notifier.js';
import { canResend, init } from './operations.js';
import { Opcode } from './protocol.js';
import type { Request } from './request.js';
import { Session } from './session.js';

/** Raise it when a daemon could not carry on with a mount that the version before had agreed with the kernel. */
export const SUCCESSION_VERSION = 1;

const INIT_TIMEOUT_MS = 10_000;

/** A mount of the driver that speaks the kernel's protocol itself, and so can leave the kernel's caches on. */
class KernelMount implements Mounted {
  succession: Mounted['succession'];
  private readonly connection: Connection;
  private readonly session: Session;
  private readonly notifier: Notifier;
  private isStopping = false;

  constructor(
    private readonly fd: number,
    private readonly options: DriverOptions,
  ) {
    this.connection = new Connection(fd, options.log);
    this.session = new Session(options.fileSystem, (reply) => this.connection.send(reply), options.log);
    this.notifier = new Notifier(fd);
    this.succession = { fd, leave: () => this.leave() };
  }

  get isAlive(): boolean {
    return this.connection.isListening;
  }

  /** Resolves once the kernel has agreed to the terms. */
  begin(): Promise<void> {
    return new Promise((resolve, reject) => {
      const agree = (request: Request): void => {
        try {
          if (!canResend(request)) this.succession = { problem: 'that needs Linux 6.9 or later' };
          this.session.answer(request.unique, init(request));
          resolve();
        } catch (error) {
          reject(StatusError.from(error));
        }
      };
      this.listen(agree, () => reject(unavailable('the mount went away as it started')));
    });
  }

  /** Throws if the connection has ended. */
  resume(): void {
    writevSync(this.fd, this.session.resendRequest());
    this.listen();
  }

  async unmount(): Promise<void> {
    this.isStopping = true;
    this.session.refuseAll();
    await this.notifier.close();
    this.options.fileSystem.attachKernelCache(undefined);
    this.connection.close();
    await this.options.mountPoint.unmount();
  }

  private leave(): void {
    // First, so that no refusal reaches the kernel.
    this.connection.close();
    this.session.refuseAll();
    this.notifier.leave();
  }

  private listen(onInit?: (request: Request) => void, onEnd?: () => void): void {
    const { fileSystem, mountPoint, log } = this.options;
    fileSystem.attachKernelCache(this.notifier);
    this.connection.listen({
      onRequest: (request) =>
        request.opcode === Opcode.INIT ? onInit?.(request) : this.session.handle(request),
      onEnd: () => {
        onEnd?.();
        fileSystem.attachKernelCache(undefined);
        if (!this.isStopping)
          log.error({ path: mountPoint.path }, 'the mount was unmounted; restart clientd to get it back');
      },
    });
  }
}

export const mountKernel: Driver = async (options) => {
  const mount = new KernelMount(await options.mountPoint.mount(), options);
  try {
    await untilAborted(mount.begin(), AbortSignal.timeout(INIT_TIMEOUT_MS));
  } catch (error) {
    await mount.unmount();
    throw error;
  }
  return mount;
};

/** Carries on with the mount of an earlier daemon. If that fails, `fd` is still the caller's. */
export function takeOver(fd: number, options: DriverOptions): Mounted {
  const mount = new KernelMount(fd, options);
  mount.resume();
  return mount;
}
