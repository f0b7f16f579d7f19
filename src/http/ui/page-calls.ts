import { cancelled, deadlineExceeded } from '../../base/status-error.js';
import { formatElapsed } from '../../insight/quantities.js';
import { type Call, ownCall } from '../../reapi/call.js';

/** The calls that one page makes. Each has a deadline, and none outlives the page or the browser's wait for it. */
export class PageCalls {
  private readonly running = new Map<AbortController, NodeJS.Timeout>();

  constructor(private readonly abandoned: AbortSignal) {
    abandoned.addEventListener('abort', () => this.end(), { once: true });
  }

  start(timeoutMs: number): Call {
    if (this.abandoned.aborted) return ownCall(this.abandoned);
    const limit = new AbortController();
    const message = `there was no answer within ${formatElapsed(timeoutMs)}; "clientd status" says if a cluster is away`;
    const timer = setTimeout(() => limit.abort(deadlineExceeded(message)), timeoutMs);
    this.running.set(limit, timer);
    return ownCall(limit.signal);
  }

  end(): void {
    for (const [limit, timer] of this.running) {
      clearTimeout(timer);
      limit.abort(cancelled('the page is no longer waiting'));
    }
    this.running.clear();
  }
}
