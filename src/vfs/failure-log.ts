import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { StatusError } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';

const PERIOD_MS = 10_000;
const MAX_LINES_A_PERIOD = 100;

/** Logs failed reads. The kernel repeats each, and an outage fails thousands, so lines are rationed. */
export class FailureLog {
  private readonly logged = new Set<string>();
  private periodStartMs = -Infinity;
  private omitted = 0;

  constructor(
    private readonly log: Log,
    private readonly clock: Clock,
  ) {}

  add(path: string, digest: Digest, error: StatusError): void {
    const nowMs = this.clock.nowMs();
    if (Math.abs(nowMs - this.periodStartMs) >= PERIOD_MS) {
      this.periodStartMs = nowMs;
      this.logged.clear();
    }
    const key = `${error.isTransient ? 'transient' : error.code} ${digest.key} ${path}`;
    if (this.logged.has(key)) return;
    if (this.logged.size === MAX_LINES_A_PERIOD) {
      this.omitted++;
      return;
    }
    this.logged.add(key);
    const line = {
      path,
      digest: digest.toString(),
      cause: error.message,
      omitted: this.omitted || undefined,
    };
    this.omitted = 0;
    this.log.error(line, 'cannot read from the mount');
  }
}
