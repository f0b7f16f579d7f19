import type { Readable } from 'node:stream';
import { type StatusError, resourceExhausted } from '../base/status-error.js';

const BACKLOG_CHECK_MS = 100;

/** Bounds the bytes of the messages that all calls hold together. Flow control bounds only each one's. */
export class CallMemory {
  private heldBytes = 0;
  /** Streams that are not being read, each with the way to refuse its call. */
  private readonly paused = new Map<Readable, (error: StatusError) => void>();
  private backlogCheck: NodeJS.Timeout | undefined;
  private lastExpansion: Promise<unknown> = Promise.resolve();

  constructor(private readonly maxBytes: number) {}

  take(bytes: number): void {
    if (this.heldBytes + bytes > this.maxBytes) throw this.refusal();
    this.heldBytes += bytes;
  }

  giveBack(bytes: number): void {
    this.heldBytes -= bytes;
  }

  /** A message's plain size is known only once it is in memory, so they expand one at a time. */
  expand<T>(work: () => Promise<T>): Promise<T> {
    const expanded = this.lastExpansion.then(work);
    this.lastExpansion = expanded.then(
      () => {},
      () => {},
    );
    return expanded;
  }

  /** A paused stream fills up to its window, and no event says so. */
  watch(stream: Readable, refuse: (error: StatusError) => void): void {
    this.paused.set(stream, refuse);
    this.backlogCheck ??= setTimeout(() => this.checkBacklog(), BACKLOG_CHECK_MS).unref();
  }

  unwatch(stream: Readable): void {
    this.paused.delete(stream);
  }

  /** Those that have waited longest keep their place. */
  private checkBacklog(): void {
    let backlogBytes = 0;
    for (const [stream, refuse] of this.paused) {
      if (this.heldBytes + backlogBytes + stream.readableLength > this.maxBytes) refuse(this.refusal());
      else backlogBytes += stream.readableLength;
    }
    if (this.paused.size > 0) this.backlogCheck?.refresh();
    else this.backlogCheck = undefined;
  }

  private refusal(): StatusError {
    return resourceExhausted(
      `the messages of the open calls are over the limit of ${this.maxBytes} bytes in all; try again, with fewer at once`,
    );
  }
}
