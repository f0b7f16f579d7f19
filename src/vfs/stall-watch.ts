import { MAX_TIMER_MS } from '../base/clock.js';
import { type StatusError, deadlineExceeded, unavailable } from '../base/status-error.js';
import type { DownloadObserver } from '../reapi/call.js';

/** Ends the wait of all of a blob's readers when nothing has arrived for too long. A slow download goes on. */
export class StallWatch implements DownloadObserver {
  readers = 0;
  private readonly stalled = new AbortController();
  readonly signal = this.stalled.signal;
  private timer: NodeJS.Timeout;
  private lastFailure: StatusError | undefined;

  /** `firstLimitMs` holds until something arrives, and `limitMs` from then on. */
  constructor(
    firstLimitMs: number,
    private readonly limitMs: number,
  ) {
    this.timer = this.countDown(firstLimitMs);
  }

  progressed(): void {
    this.lastFailure = undefined;
    clearTimeout(this.timer);
    this.timer = this.countDown(this.limitMs);
  }

  failed(error: StatusError): void {
    if (this.signal.aborted) return;
    // Whatever the cause, such as a quota, a wait that runs out must count as an outage: else the kernel's repeat
    // of the read would wait as long again.
    this.lastFailure = error.isTransient ? error : unavailable(error.message, { cause: error });
  }

  abort(reason: unknown): void {
    clearTimeout(this.timer);
    this.stalled.abort(reason);
  }

  private countDown(limitMs: number): NodeJS.Timeout {
    const giveUp = (): void =>
      this.abort(this.lastFailure ?? deadlineExceeded(`the cluster sent nothing for ${limitMs} ms`));
    return setTimeout(giveUp, Math.min(limitMs, MAX_TIMER_MS));
  }
}
