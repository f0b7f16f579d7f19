import { StatusError } from '../base/status-error.js';

/** Admits a fixed number of holders, first come first served. */
export class Semaphore {
  private readonly waiters = new Set<() => void>();

  constructor(private freeSlots: number) {}

  /** Pair each success with one `release`. */
  async acquire(signal: AbortSignal): Promise<void> {
    if (signal.aborted) throw StatusError.from(signal.reason);
    if (this.freeSlots > 0) {
      this.freeSlots--;
      return;
    }
    return new Promise((resolve, reject) => {
      const admit = (): void => {
        signal.removeEventListener('abort', abort);
        resolve();
      };
      const abort = (): void => {
        this.waiters.delete(admit);
        reject(StatusError.from(signal.reason));
      };
      this.waiters.add(admit);
      signal.addEventListener('abort', abort, { once: true });
    });
  }

  release(): void {
    const [next] = this.waiters;
    if (!next) {
      this.freeSlots++;
      return;
    }
    this.waiters.delete(next);
    next();
  }
}
