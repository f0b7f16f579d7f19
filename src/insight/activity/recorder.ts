import type { Clock } from '../../base/clock.js';
import type { Log } from '../../base/log.js';
import type { admin } from '../../reapi/messages.js';
import type { Database } from '../../store/database.js';
import { KeptStats } from './kept-stats.js';
import { type Totals, combine } from './totals.js';
import { SAMPLE_MS, type Traffic, TrafficSamples } from './traffic.js';

export interface RecorderOptions {
  /** Since the daemon started. */
  readonly totals: () => Totals;
  readonly maxSamples: number;
  readonly database: Database;
  readonly clock: Clock;
  readonly log: Log;
}

/** Moves what the meters count into the stats and the samples, once an interval, so that no request pays for that. */
export class Recorder implements Traffic {
  private readonly kept: KeptStats;
  private readonly traffic: TrafficSamples;
  private readonly stopping = new AbortController();
  private readonly running: Promise<void>;
  private collected: Totals = {};
  private collectedAtMs: number;

  constructor(private readonly options: RecorderOptions) {
    const { database, clock, maxSamples } = options;
    this.collectedAtMs = clock.nowMs();
    this.kept = new KeptStats(database, this.collectedAtMs);
    this.traffic = new TrafficSamples(database, maxSamples);
    this.running = this.run();
  }

  samples(): admin.ITrafficSample[] {
    this.collect();
    return this.traffic.samples();
  }

  /** With `zeroes`, gives the counts as they were, so that none is lost between reading and zeroing. */
  async stats(zeroes: boolean): Promise<admin.IStats> {
    this.collect();
    const stats = this.kept.describe();
    if (zeroes) await this.kept.zero(this.options.clock.nowMs());
    return stats;
  }

  /** Saves what is left. */
  close(): Promise<void> {
    this.stopping.abort();
    return this.running;
  }

  private async run(): Promise<void> {
    const { clock, log } = this.options;
    const { signal } = this.stopping;
    for (let isLast = false; !isLast;) {
      await clock.sleep(SAMPLE_MS - (clock.nowMs() % SAMPLE_MS), signal).catch(() => {});
      isLast = signal.aborted;
      try {
        this.collect();
        await Promise.all([this.kept.save(), this.traffic.save()]);
      } catch (err) {
        // The store reports a full or broken disk itself.
        log.debug({ err }, 'could not save the stats');
      }
    }
  }

  private collect(): void {
    const totals = this.options.totals();
    const more = combine(totals, this.collected, -1);
    const sinceMs = this.collectedAtMs;
    this.collected = totals;
    this.collectedAtMs = this.options.clock.nowMs();
    this.kept.add(more);
    this.traffic.add(sinceMs, more);
  }
}
