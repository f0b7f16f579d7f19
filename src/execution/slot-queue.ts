import { StatusError, resourceExhausted } from '../base/status-error.js';

const MAX_QUEUED = 10_000;

/** Who asks for a slot. As in the protocol, a lower priority runs sooner. */
export interface Claim {
  readonly invocation: string;
  priority: number;
}

interface Waiter {
  readonly claim: Claim;
  start(): void;
}

interface Invocation {
  /** By priority, then by arrival. */
  readonly waiters: Waiter[];
  running: number;
  lastTurn: number;
}

/** Hands out slots by priority, then to the invocation that has the fewest, then to the one served longest ago. */
export class SlotQueue {
  running = 0;
  queued = 0;
  private turns = 0;
  private readonly invocations = new Map<string, Invocation>();

  constructor(
    readonly slots: number,
    private readonly maxQueued = MAX_QUEUED,
  ) {}

  /** Does `work` in a slot. The signal ends only the wait for it. */
  async run<T>(claim: Claim, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    if (this.queued >= this.maxQueued) {
      throw resourceExhausted(`${this.queued} actions are queued already; lower the client's --jobs`);
    }
    const invocation = this.invocations.get(claim.invocation) ?? { waiters: [], running: 0, lastTurn: 0 };
    this.invocations.set(claim.invocation, invocation);
    try {
      await this.turnOf(claim, invocation, signal);
      try {
        return await work();
      } finally {
        invocation.running--;
        this.running--;
        this.dispatch();
      }
    } finally {
      const isIdle = invocation.running + invocation.waiters.length === 0;
      if (isIdle && this.invocations.get(claim.invocation) === invocation) {
        this.invocations.delete(claim.invocation);
      }
    }
  }

  /** Never lowers the claim's urgency. */
  hasten(claim: Claim, priority: number): void {
    if (priority >= claim.priority) return;
    claim.priority = priority;
    this.invocations.get(claim.invocation)?.waiters.sort((a, b) => a.claim.priority - b.claim.priority);
  }

  private turnOf(claim: Claim, { waiters }: Invocation, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        waiters.splice(waiters.indexOf(waiter), 1);
        this.queued--;
        reject(StatusError.from(signal.reason));
      };
      const start = (): void => {
        signal.removeEventListener('abort', leave);
        resolve();
      };
      const waiter = { claim, start };
      signal.addEventListener('abort', leave, { once: true });
      waiters.splice(waiters.findLastIndex((other) => other.claim.priority <= claim.priority) + 1, 0, waiter);
      this.queued++;
      this.dispatch();
    });
  }

  private dispatch(): void {
    while (this.running < this.slots) {
      let next: Invocation | undefined;
      for (const each of this.invocations.values()) {
        if (each.waiters.length > 0 && (!next || compare(each, next) < 0)) next = each;
      }
      if (!next) return;
      next.running++;
      next.lastTurn = ++this.turns;
      this.running++;
      this.queued--;
      next.waiters.shift()?.start();
    }
  }
}

function compare(a: Invocation, b: Invocation): number {
  const priorityOf = ({ waiters }: Invocation): number => waiters[0]?.claim.priority ?? 0;
  return priorityOf(a) - priorityOf(b) || a.running - b.running || a.lastTurn - b.lastTurn;
}
