import type { Clock } from '../base/clock.js';

/** After this long with nothing to send, the machine may be on another network. */
const FORGET_MS = 60_000;
const FIRST_RATE = 256 * 1024;
const MIN_RATE = 64 * 1024;
const PROBE_EVERY_MS = 100;
/** A probe that takes this much longer than the best one has waited behind our bytes. */
const TOLERATED_DELAY_MS = 25;
const GROWTH = 1.2;
const RETREAT = 0.7;
const PIECE_MS = 20;
const MIN_PIECE_BYTES = 4 * 1024;
const MAX_PIECE_BYTES = 1024 * 1024;

/**
 * Decides how fast a queue sends. An uplink that is kept full holds seconds of bytes, and each look-up of a build
 * would wait behind them. So the rate grows while round trips stay short, and falls when they lengthen.
 */
export class UploadPacer {
  /** The user's limit, which always holds. */
  maxBytesPerSecond = Infinity;
  private politeRate = FIRST_RATE;
  private bestTripMs = Infinity;
  private probedAtMs = -Infinity;
  private isProbing = false;
  private wasHeldBack = false;
  private freeAtMs = -Infinity;
  private hurries = 0;

  constructor(private readonly clock: Clock) {}

  /** How much to send at once. */
  get pieceBytes(): number {
    const bytes = Math.floor((this.rate() * PIECE_MS) / 1000);
    return Math.min(MAX_PIECE_BYTES, Math.max(MIN_PIECE_BYTES, bytes));
  }

  /** Someone waits for the queue, so it may fill the uplink until the returned function is called. */
  hurry(): () => void {
    this.hurries++;
    return () => void this.hurries--;
  }

  /** Resolves when it is the turn of these bytes. `roundTrip` asks the cluster something small. */
  async take(bytes: number, roundTrip: () => Promise<unknown>, signal: AbortSignal): Promise<void> {
    const nowMs = this.clock.nowMs();
    if (nowMs - this.freeAtMs > FORGET_MS) {
      this.bestTripMs = Infinity;
      this.politeRate = FIRST_RATE;
    }
    const turnAtMs = Math.max(nowMs, this.freeAtMs);
    this.freeAtMs = turnAtMs + (bytes / this.rate()) * 1000;
    if (turnAtMs <= nowMs) return;
    this.wasHeldBack ||= this.rate() === this.politeRate;
    if (this.hurries === 0 && !this.isProbing && nowMs - this.probedAtMs >= PROBE_EVERY_MS) {
      void this.probe(roundTrip);
    }
    await this.clock.sleep(turnAtMs - nowMs, signal);
  }

  private async probe(roundTrip: () => Promise<unknown>): Promise<void> {
    this.isProbing = true;
    this.probedAtMs = this.clock.nowMs();
    try {
      await roundTrip();
      const tookMs = this.clock.nowMs() - this.probedAtMs;
      this.bestTripMs = Math.min(this.bestTripMs, tookMs);
      if (tookMs > this.bestTripMs + TOLERATED_DELAY_MS) {
        this.politeRate = Math.max(MIN_RATE, this.politeRate * RETREAT);
      } else if (this.wasHeldBack) {
        this.politeRate *= GROWTH;
      }
    } catch {
      // The upload meets the same failure, and reports it.
    } finally {
      this.isProbing = false;
      this.wasHeldBack = false;
    }
  }

  private rate(): number {
    return Math.min(this.maxBytesPerSecond, this.hurries === 0 ? this.politeRate : Infinity);
  }
}
