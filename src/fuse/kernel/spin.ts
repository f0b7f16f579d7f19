import { availableParallelism } from 'node:os';

const SPIN_MS = 0.1;
/** Then timers, sockets and commits get their turn. */
const TURN_MS = 2;
const MISSES_BEFORE_PAUSE = 4;
/** During a pause, one wait in this many is still a spin, to find out whether it pays again. */
const PROBE_EVERY = 16;

/**
 * Decides whether to keep asking for the next request instead of sleeping. A program's next call mostly comes
 * sooner than a sleeping core wakes: with the two on different cores, a round trip fell from 110 µs to 60.
 */
export class Spin {
  private turnEndsAtMs = 0;
  private endsAtMs: number | undefined;
  private misses = 0;

  /** With one core, the program cannot run while we spin. */
  constructor(
    private readonly isUseful = availableParallelism() > 1,
    private readonly nowMs = (): number => performance.now(),
  ) {}

  startTurn(): void {
    this.turnEndsAtMs = this.nowMs() + TURN_MS;
    this.endsAtMs = undefined;
  }

  gotRequest(): void {
    if (this.endsAtMs !== undefined) this.misses = 0;
    this.endsAtMs = undefined;
  }

  /** Call it when there is no request. */
  shouldAskAgain(): boolean {
    const nowMs = this.nowMs();
    if (!this.isUseful || nowMs >= this.turnEndsAtMs) return false;
    const isPaused = this.misses >= MISSES_BEFORE_PAUSE && this.misses % PROBE_EVERY !== 0;
    if (!isPaused && nowMs < (this.endsAtMs ??= nowMs + SPIN_MS)) return true;
    this.misses++;
    return false;
  }
}
