import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../../base/clock.js';

const TURN_MS = 5;
const MAX_NOTES = 20;

/** One request for an explanation: its time, and the notes on what it could not see. */
export class Inquiry {
  readonly notes = new Set<string>();
  private readonly startedAtMs: number;
  private turnStartedAtMs = performance.now();
  private nextTurn: Promise<void> | undefined;

  constructor(
    readonly signal: AbortSignal,
    private readonly clock: Clock,
  ) {
    this.startedAtMs = clock.nowMs();
  }

  get elapsedMs(): number {
    return this.clock.nowMs() - this.startedAtMs;
  }

  note(text: string): void {
    if (this.notes.size < MAX_NOTES) this.notes.add(text);
  }

  /** Call it in every long loop: it lets the event loop serve others, and throws if the caller has left. */
  async pause(): Promise<void> {
    if (performance.now() - this.turnStartedAtMs < TURN_MS) return;
    await (this.nextTurn ??= setImmediate().then(() => {
      this.nextTurn = undefined;
      this.turnStartedAtMs = performance.now();
    }));
    this.signal.throwIfAborted();
  }
}
