import type { Clock } from '../../base/clock.js';
import type { Call } from '../../reapi/call.js';

const INTERVAL_MS = 3_600_000;
const MAX_REMEMBERED = 100_000;
const MAX_WAITING = 50_000;
const MAX_RUNNING = 8;

/** Tells a store in the background which objects were used. A touch that is lost costs at worst an early expiry. */
export class Touches {
  private readonly recent = new Set<string>();
  private recentSinceMs = 0;
  private readonly waiting = new Map<string, Call['headers']>();
  private running = 0;

  constructor(
    private readonly clock: Clock,
    private readonly touch: (key: string, call: Call) => Promise<void>,
  ) {}

  add(key: string, { headers }: Call): void {
    const nowMs = this.clock.nowMs();
    if (nowMs - this.recentSinceMs >= INTERVAL_MS || this.recent.size >= MAX_REMEMBERED) {
      this.recent.clear();
      this.recentSinceMs = nowMs;
    }
    if (this.recent.has(key) || this.waiting.size >= MAX_WAITING) return;
    this.recent.add(key);
    this.waiting.set(key, headers);
    if (this.running < MAX_RUNNING) void this.drain();
  }

  private async drain(): Promise<void> {
    this.running++;
    const { signal } = new AbortController();
    for (const [key, headers] of this.waiting) {
      this.waiting.delete(key);
      await this.touch(key, { signal, headers }).catch(() => {});
    }
    this.running--;
  }
}
