import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';

interface Part {
  readonly name: string;
  readonly stop: () => Promise<void> | void;
}

/** Stops parts in the reverse of the order in which they started, each once. */
export class StopOrder {
  private readonly parts: Part[] = [];
  private stopped: Promise<void> | undefined;

  constructor(private readonly log: Log) {}

  add(name: string, stop: Part['stop']): void {
    this.parts.push({ name, stop });
  }

  /** One part's failure does not keep the rest from stopping. Rejects with the first failure. */
  stop(): Promise<void> {
    return (this.stopped ??= this.stopEach());
  }

  private async stopEach(): Promise<void> {
    let firstFailure: StatusError | undefined;
    for (const { name, stop } of this.parts.toReversed()) {
      this.log.debug(`stopping ${name}`);
      try {
        await stop();
      } catch (error) {
        this.log.error({ err: error }, `could not stop ${name}`);
        firstFailure ??= StatusError.from(error).during(`stopping ${name}`);
      }
    }
    if (firstFailure) throw firstFailure;
  }
}
