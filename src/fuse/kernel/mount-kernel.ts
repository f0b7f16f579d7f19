import { untilAborted } from '../../base/clock.js';
import { StatusError, unavailable } from '../../base/status-error.js';
import type { Driver } from '../driver.js';
import { Connection } from './connection.js';
import { Notifier } from './notifier.js';
import { init } from './operations.js';
import { Opcode } from './protocol.js';
import { Session } from './session.js';

const INIT_TIMEOUT_MS = 10_000;

/** The driver that speaks the kernel's protocol itself, and so can leave the kernel's caches on. */
export const mountKernel: Driver = async ({ mountPoint, fileSystem, log }) => {
  const connection = new Connection(await mountPoint.mount(), log);
  const session = new Session(fileSystem, (reply) => connection.send(reply), log);
  const notifier = new Notifier(connection.fd);
  let isStopping = false;

  async function unmount(): Promise<void> {
    isStopping = true;
    session.refuseAll();
    await notifier.close();
    fileSystem.attachKernelCache(undefined);
    connection.close();
    await mountPoint.unmount();
  }

  const initialized = new Promise<void>((resolve, reject) => {
    connection.listen({
      onRequest(request) {
        if (request.opcode !== Opcode.INIT) return session.handle(request);
        try {
          session.answer(request.unique, init(request));
          resolve();
        } catch (error) {
          reject(StatusError.from(error));
        }
      },
      onEnd() {
        reject(unavailable('the mount went away as it started'));
        fileSystem.attachKernelCache(undefined);
        if (!isStopping)
          log.error({ path: mountPoint.path }, 'the mount was unmounted; restart clientd to get it back');
      },
    });
  });

  try {
    await untilAborted(initialized, AbortSignal.timeout(INIT_TIMEOUT_MS));
  } catch (error) {
    await unmount();
    throw error;
  }
  fileSystem.attachKernelCache(notifier);
  return {
    get isAlive() {
      return connection.isListening;
    },
    unmount,
  };
};
