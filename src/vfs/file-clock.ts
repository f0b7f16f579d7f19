import type { Clock } from '../base/clock.js';
import type { Timestamp } from './attributes.js';

/** Times for files. Two changes within a millisecond get different times, in order, as `make` needs. */
export class FileClock {
  private lastMs = 0;
  private extraNanos = 0;

  constructor(private readonly clock: Clock) {}

  now(): Timestamp {
    const nowMs = Math.floor(this.clock.nowMs());
    this.extraNanos = nowMs === this.lastMs ? Math.min(this.extraNanos + 10, 999_999) : 0;
    this.lastMs = nowMs;
    return { seconds: Math.floor(nowMs / 1000), nanos: (nowMs % 1000) * 1e6 + this.extraNanos };
  }
}

export function toMs(time: Timestamp): number {
  return time.seconds * 1000 + time.nanos / 1e6;
}
