import { untilAborted } from '../base/clock.js';
import type { Digest } from '../reapi/digest.js';

/** A batch may be a guess, or another caller's. A reader gives it this long, and then asks for itself. */
const PATIENCE_MS = 1000;

/** The blobs that are on their way in batches, from any route. */
export class RunningBatches {
  private readonly ends = new Map<string, Promise<unknown>>();

  has(digest: Digest): boolean {
    return this.ends.has(digest.key);
  }

  /** None of the digests may be in another batch. */
  track<T>(digests: readonly Digest[], batch: Promise<T>): Promise<T> {
    const tracked = batch.finally(() => digests.forEach(({ key }) => this.ends.delete(key)));
    const ended = tracked.catch(() => {});
    for (const { key } of digests) this.ends.set(key, ended);
    return tracked;
  }

  /** The batch's failure is not the waiter's, who looks in the store afterwards. */
  async waitFor(digest: Digest, signal: AbortSignal): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const patience = new Promise((resolve) => (timer = setTimeout(resolve, PATIENCE_MS)));
    try {
      await untilAborted(Promise.race([this.ends.get(digest.key), patience]), signal);
    } finally {
      clearTimeout(timer);
    }
  }
}
