import type { Client, Metadata } from '@grpc/grpc-js';
import { StatusError, unavailable } from '../base/status-error.js';
import type { Grant } from './credentials/cluster-credentials.js';

/** One call in flight: it ends when its caller leaves, or when the cluster keeps us waiting too long. */
export class Flight {
  /** Why we ended the call, if we did. */
  reason: StatusError | undefined;
  private stream: { cancel(): void } | undefined;
  private timer: NodeJS.Timeout | undefined;
  private readonly abort = (): void => this.cancel(StatusError.from(this.signal.reason));

  constructor(
    readonly client: Client,
    readonly grant: Grant,
    readonly metadata: Metadata,
    private readonly signal: AbortSignal,
    private readonly onEnd: (flight: Flight) => void,
  ) {}

  attach(stream: { cancel(): void }): void {
    this.stream = stream;
    if (this.signal.aborted) this.abort();
    else this.signal.addEventListener('abort', this.abort, { once: true });
  }

  startTimer(timeoutMs: number): void {
    this.timer = setTimeout(() => this.cancel(unavailable(`no answer for ${timeoutMs} ms`)), timeoutMs);
  }

  stopTimer(): void {
    clearTimeout(this.timer);
  }

  cancel(reason: StatusError): void {
    this.reason ??= reason;
    this.stream?.cancel();
  }

  end(isComplete: boolean): void {
    this.stopTimer();
    this.signal.removeEventListener('abort', this.abort);
    if (!isComplete) this.stream?.cancel();
    this.onEnd(this);
  }
}
