import { StatusError } from '../../base/status-error.js';

/** Runs tasks together, up to a total weight. One caller adds them, and is held up while there is no room. */
export class TaskPool {
  private weight = 0;
  private failure: StatusError | undefined;
  private wake: (() => void) | undefined;

  constructor(private readonly maxWeight: number) {}

  /** Resolves once the task has started. Fails if an earlier one has. */
  async add(weight: number, task: () => Promise<void>): Promise<void> {
    await this.until(() => this.weight === 0 || this.weight + weight <= this.maxWeight);
    this.weight += weight;
    void task()
      .catch((cause: unknown) => (this.failure ??= StatusError.from(cause)))
      .finally(() => {
        this.weight -= weight;
        this.wake?.();
      });
  }

  /** Resolves once all tasks are done, and fails as soon as one does. */
  drain(): Promise<void> {
    return this.until(() => this.weight === 0);
  }

  private async until(holds: () => boolean): Promise<void> {
    while (!this.failure && !holds()) await new Promise<void>((resolve) => (this.wake = resolve));
    if (this.failure) throw this.failure;
  }
}
