import type { Clock } from '../base/clock.js';

/** A build counts as running for this long after its last look-up. */
const BUILD_MS = 10_000;
const FIRST_RATE = 256 * 1024;
const MIN_RATE = 16 * 1024;
/** A look-up that takes this much longer than the best one has waited behind our bytes. */
const TOLERATED_DELAY_MS = 25;
const GROWTH = 1.1;
const PIECE_MS = 20;
const MIN_PIECE_BYTES = 4 * 1024;
const MAX_PIECE_BYTES = 1024 * 1024;

/**
 * Decides how fast a queue sends. An uplink that is kept full holds seconds of bytes, and each look-up of a build
 * would wait behind them. So during a build the rate grows while look-ups stay fast, and halves when they slow.
 */
export class UploadPacer {
  /** The user's limit, which always holds. */
  maxBytesPerSecond = Infinity;
  private buildRate = FIRST_RATE;
  private lookUpAtMs = -Infinity;
  private bestLookUpMs = Infinity;
  private changedAtMs = -Infinity;
  private freeAtMs = -Infinity;
  private hurries = 0;

  constructor(private readonly clock: Clock) {}

  /** How much to send at once. */
  get pieceBytes(): number {
    const bytes = Math.floor((this.rate() * PIECE_MS) / 1000);
    return Math.min(MAX_PIECE_BYTES, Math.max(MIN_PIECE_BYTES, bytes));
  }

  /** Someone waits for the queue, so it yields to no build until the returned function is called. */
  hurry(): () => void {
    this.hurries++;
    return () => void this.hurries--;
  }

  /** For a look-up that surely went to the cluster. */
  noteLookUp(askedAtMs: number): void {
    const nowMs = this.clock.nowMs();
    if (nowMs - this.lookUpAtMs > BUILD_MS) {
      // The machine may be on another network by now.
      this.bestLookUpMs = Infinity;
      this.buildRate = FIRST_RATE;
    }
    this.lookUpAtMs = nowMs;
    const tookMs = nowMs - askedAtMs;
    this.bestLookUpMs = Math.min(this.bestLookUpMs, tookMs);
    // Only a look-up that ran beside our bytes, and at the present rate, says anything about that rate.
    if (askedAtMs < this.changedAtMs || this.freeAtMs < askedAtMs) return;
    const isDelayed = tookMs > this.bestLookUpMs + TOLERATED_DELAY_MS;
    this.buildRate = Math.max(MIN_RATE, this.buildRate * (isDelayed ? 0.5 : GROWTH));
    this.changedAtMs = nowMs;
  }

  /** Resolves when it is the turn of these bytes. */
  async take(bytes: number, signal: AbortSignal): Promise<void> {
    const rate = this.rate();
    if (rate === Infinity) return;
    const nowMs = this.clock.nowMs();
    const turnAtMs = Math.max(nowMs, this.freeAtMs);
    this.freeAtMs = turnAtMs + (bytes / rate) * 1000;
    if (turnAtMs > nowMs) await this.clock.sleep(turnAtMs - nowMs, signal);
  }

  private rate(): number {
    const yields = this.hurries === 0 && this.clock.nowMs() - this.lookUpAtMs <= BUILD_MS;
    return Math.min(this.maxBytesPerSecond, yields ? this.buildRate : Infinity);
  }
}
