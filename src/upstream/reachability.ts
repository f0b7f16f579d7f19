import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Clock, untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import { ownCall } from '../reapi/call.js';
import { offlineError } from './offline-error.js';
import { retry } from './retry.js';
import { type Cluster, clusterName } from './upstream.js';

const DEFAULT_SILENCE_MS = 6000;
// Silence is counted in ticks of a timer, so that a busy or suspended machine does not blame the cluster.
const SILENT_TICKS = 24;
const TICKS_BEFORE_PROBE = 4;
/** Once a probe has shown that the cluster is there and only takes its time, as with an execution. */
const TICKS_BETWEEN_PROBES = 40;
/** A link on which a probe took long is allowed this many times as long, up to as many times the usual silence. */
const SLOW_LINK_FACTOR = 3;
const PROBE_LIFE_MS = 20_000;
const FIRST_PROBE_INTERVAL_MS = 250;
const MAX_PROBE_INTERVAL_MS = 2000;
const RECHECK_WAIT_MS = 500;
const RECHECK_PAUSE_MS = 100;
/** Until then, an outage may be a mere restart of the cluster. */
const LASTING_MS = 60_000;

export interface Outage {
  readonly sinceMs: number;
  readonly isForced: boolean;
  readonly cause: string;
  /** For the calls that it fails. */
  readonly error: StatusError;
}

export interface ReachabilityOptions {
  readonly clock: Clock;
  readonly log: Log;
  readonly silenceMs?: number | undefined;
  /** Called whenever the cluster goes offline or comes back. */
  readonly onChange: () => void;
}

/**
 * Whether a cluster is offline. A call that fails or waits only raises the question. A probe settles it, and any
 * answer to that, a refusal too, shows that the cluster is there.
 */
export class Reachability {
  outage: Outage | undefined;
  /** The instance that probes ask about. */
  instance = '';
  private readonly name: string;
  private readonly tickMs: number;
  private readonly calls = new Set<AbortController>();
  /** Aborts at each change of state, and so ends the probes of the state before. */
  private period = newPeriod();
  private examination: Promise<void> | undefined;
  private rechecking: Promise<unknown> | undefined;
  private ticker: NodeJS.Timeout | undefined;
  private silentTicks = 0;
  private probeAtTick = TICKS_BEFORE_PROBE;
  private bytesReceived = 0;
  private answers = 0;
  private lastProbeMs = 0;

  constructor(
    private readonly cluster: Cluster,
    private readonly options: ReachabilityOptions,
  ) {
    this.name = clusterName(cluster.config);
    this.tickMs = (options.silenceMs ?? DEFAULT_SILENCE_MS) / SILENT_TICKS;
  }

  /** Whether the cluster is offline by choice, or has been for so long that nobody should count on its return. */
  get isLasting(): boolean {
    const { outage } = this;
    return !!outage && (outage.isForced || this.options.clock.nowMs() - outage.sinceMs >= LASTING_MS);
  }

  force(sinceMs: number): void {
    if (this.outage?.isForced) return;
    const cause = 'by choice, until "clientd online"';
    const error = offlineError(`${this.name} is offline ${cause}`, true);
    this.options.log.info(error.message);
    this.change({ sinceMs, isForced: true, cause, error });
  }

  /** Undoes `force`. */
  release(): void {
    if (!this.outage?.isForced) return;
    this.options.log.info(`${this.name} is in use again`);
    this.change(undefined);
  }

  /** Registers a call, which is aborted if the cluster goes offline. Pair with `leave`. */
  enter(call: AbortController): void {
    if (this.outage) throw this.outage.error;
    this.calls.add(call);
    this.probeAtTick = Math.min(this.probeAtTick, this.silentTicks + TICKS_BEFORE_PROBE);
    this.startTicker();
  }

  leave(call: AbortController): void {
    this.calls.delete(call);
  }

  noteAnswer(): void {
    this.answers++;
    this.noteLife();
  }

  /** Finds out whether a cluster that was online still is. Afterwards, `outage` tells. */
  examine(): Promise<void> {
    if (this.outage || this.period.signal.aborted) return Promise.resolve();
    this.startTicker();
    return (this.examination ??= this.probeOrGoOffline().finally(() => (this.examination = undefined)));
  }

  /** Gives a cluster that may have just come back a moment to show it, for a call that is lost without it. */
  async recheck(signal: AbortSignal): Promise<void> {
    if (!this.outage || this.outage.isForced) return;
    if (!this.rechecking) {
      // The pause bounds the rate of probes, and comes first so that each caller gets news from after its call.
      const probe = sleep(RECHECK_PAUSE_MS).then(() => this.probeForReturn());
      this.rechecking = Promise.race([probe, sleep(RECHECK_WAIT_MS, undefined, { ref: false })]);
      void probe.then(() => (this.rechecking = undefined));
    }
    await untilAborted(this.rechecking, signal);
  }

  /** Brings `outage` up to date, whichever way it stands. */
  refresh(): Promise<void> {
    return this.outage ? this.recheck(new AbortController().signal) : this.examine();
  }

  close(): void {
    this.period.abort();
    this.stopTicker();
  }

  private noteLife(): void {
    this.silentTicks = 0;
    this.probeAtTick = TICKS_BEFORE_PROBE;
  }

  private startTicker(): void {
    if (this.ticker || this.period.signal.aborted) return;
    this.noteLife();
    this.bytesReceived = this.cluster.bytesReceived();
    this.ticker = setInterval(() => this.tick(), this.tickMs).unref();
  }

  private stopTicker(): void {
    clearInterval(this.ticker);
    this.ticker = undefined;
  }

  private tick(): void {
    if (this.calls.size === 0 && !this.examination) return this.stopTicker();
    const before = this.bytesReceived;
    this.bytesReceived = this.cluster.bytesReceived();
    if (this.bytesReceived > before) return this.noteLife();
    this.silentTicks++;
    if (!this.examination) {
      if (this.silentTicks < this.probeAtTick) return;
      this.silentTicks = TICKS_BEFORE_PROBE;
      return void this.examine();
    }
    const slowTicks = SLOW_LINK_FACTOR * Math.min(this.lastProbeMs / this.tickMs, SILENT_TICKS);
    if (this.silentTicks < Math.max(SILENT_TICKS, slowTicks)) return;
    this.goOffline(`it was silent for ${Math.round((this.silentTicks * this.tickMs) / 1000)} s`);
  }

  private async probeOrGoOffline(): Promise<void> {
    const { answers } = this;
    this.silentTicks = Math.min(this.silentTicks, TICKS_BEFORE_PROBE);
    await this.withProbeSignal(async (signal) => {
      try {
        await retry(() => this.probe(signal), ownCall(signal), this.options.clock);
      } catch (cause) {
        // A probe that ran out of time shared the link with bytes that kept coming: else `tick` had ended it.
        if (!signal.aborted && this.answers === answers) this.goOffline(StatusError.from(cause).message);
      }
    });
    this.silentTicks = 0;
    this.probeAtTick = TICKS_BETWEEN_PROBES;
    this.bytesReceived = this.cluster.bytesReceived();
  }

  private goOffline(cause: string): void {
    const { clock, log } = this.options;
    log.warn({ cause }, `${this.name} is offline; builds use what is here, and uploads wait for its return`);
    const error = offlineError(`${this.name} is offline: ${cause}`, false);
    this.change({ sinceMs: clock.nowMs(), isForced: false, cause, error });
    void this.probeUntilBack(this.period.signal);
  }

  /** Probes overlap: one that a black hole swallowed must not delay the next, nor may a slow one be cut short. */
  private async probeUntilBack(signal: AbortSignal): Promise<void> {
    for (let waitMs = FIRST_PROBE_INTERVAL_MS; ; waitMs = Math.min(2 * waitMs, MAX_PROBE_INTERVAL_MS)) {
      await sleep(waitMs, undefined, { ref: false });
      if (signal.aborted) return;
      void this.probeForReturn();
    }
  }

  private async probeForReturn(): Promise<void> {
    const { outage } = this;
    if (!outage || outage.isForced || this.period.signal.aborted) return;
    try {
      await this.withProbeSignal((signal) => this.probe(signal));
    } catch {
      return;
    }
    if (this.outage !== outage || this.period.signal.aborted) return;
    const { clock, log } = this.options;
    log.info({ offlineSeconds: Math.round((clock.nowMs() - outage.sinceMs) / 1000) }, `${this.name} is back`);
    this.change(undefined);
  }

  private async probe(signal: AbortSignal): Promise<void> {
    const startMs = performance.now();
    await this.cluster.probe(this.instance, signal);
    this.lastProbeMs = performance.now() - startMs;
  }

  private async withProbeSignal(use: (signal: AbortSignal) => Promise<void>): Promise<void> {
    const { signal: period } = this.period;
    const life = new AbortController();
    const end = (): void => life.abort();
    const timer = setTimeout(end, PROBE_LIFE_MS).unref();
    period.addEventListener('abort', end);
    try {
      await use(life.signal);
    } finally {
      clearTimeout(timer);
      period.removeEventListener('abort', end);
    }
  }

  private change(outage: Outage | undefined): void {
    this.outage = outage;
    this.period.abort();
    this.period = newPeriod();
    this.stopTicker();
    if (outage) for (const call of this.calls) call.abort(outage.error);
    // A connection from before the outage may be dead without knowing it.
    this.cluster.disconnect();
    this.options.onChange();
  }
}

function newPeriod(): AbortController {
  const period = new AbortController();
  // One listener for each probe.
  setMaxListeners(0, period.signal);
  return period;
}
