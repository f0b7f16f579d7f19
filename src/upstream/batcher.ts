import { setMaxListeners } from 'node:events';
import { untilAborted } from '../base/clock.js';
import { StatusError, cancelled } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';

const MAX_BATCHES_IN_FLIGHT = 8;
const ABANDONED = cancelled('nobody waits for this batch any more');

export interface BatcherOptions<Item, Answer> {
  readonly maxBytes: () => number;
  readonly bytesOf: (item: Item) => number;
  /** Only calls of one identity share a batch. */
  readonly identityOf: (call: Call) => string;
  /** Gives one answer for each item, in order. */
  readonly send: (items: Item[], call: Call) => Promise<Answer[]>;
}

interface Request<Item, Answer> {
  readonly items: readonly Item[];
  readonly call: Call;
  readonly identity: string;
  readonly answers: Answer[];
  readonly batches: Set<Batch<Item, Answer>>;
  sentCount: number;
  answeredCount: number;
  resolve(answers: Answer[]): void;
  reject(error: StatusError): void;
}

interface Batch<Item, Answer> {
  readonly items: Item[];
  /** For each request that still waits: where its items sit in the request and in the batch. */
  readonly shares: Map<Request<Item, Answer>, { inRequest: number; inBatch: number; count: number }>;
  readonly abort: AbortController;
}

/**
 * Joins small requests and splits large ones. A batch holds what arrived in one turn of the event loop, or while
 * every slot was busy, so a lone request waits for no timer. It travels with its first caller's headers.
 */
export class Batcher<Item, Answer> {
  private readonly queue = new Set<Request<Item, Answer>>();
  private batchesInFlight = 0;
  private isScheduled = false;

  constructor(private readonly options: BatcherOptions<Item, Answer>) {}

  async submit(items: readonly Item[], call: Call): Promise<Answer[]> {
    if (items.length === 0) return [];
    let withdraw: (() => void) | undefined;
    const answers = new Promise<Answer[]>((resolve, reject) => {
      const progress = { answers: new Array<Answer>(items.length), sentCount: 0, answeredCount: 0 };
      const request: Request<Item, Answer> = {
        items,
        call,
        identity: this.options.identityOf(call),
        batches: new Set(),
        resolve,
        reject,
        ...progress,
      };
      this.queue.add(request);
      withdraw = () => this.withdraw(request);
    });
    this.schedule();
    try {
      return await untilAborted(answers, call.signal);
    } finally {
      withdraw?.();
    }
  }

  private withdraw(request: Request<Item, Answer>): void {
    this.queue.delete(request);
    for (const batch of request.batches) {
      batch.shares.delete(request);
      if (batch.shares.size === 0) batch.abort.abort(ABANDONED);
    }
  }

  private schedule(): void {
    if (this.isScheduled || this.queue.size === 0) return;
    this.isScheduled = true;
    setImmediate(() => {
      this.isScheduled = false;
      while (this.batchesInFlight < MAX_BATCHES_IN_FLIGHT) {
        const [first] = this.queue;
        if (!first) break;
        void this.send(this.fillBatch(first.identity), first.call);
      }
    });
  }

  private fillBatch(identity: string): Batch<Item, Answer> {
    const batch: Batch<Item, Answer> = { items: [], shares: new Map(), abort: new AbortController() };
    let roomBytes = this.options.maxBytes();
    for (const request of this.queue) {
      if (request.identity !== identity) continue;
      const share = { inRequest: request.sentCount, inBatch: batch.items.length, count: 0 };
      for (; request.sentCount < request.items.length; request.sentCount++, share.count++) {
        const item = request.items[request.sentCount] as Item;
        roomBytes -= this.options.bytesOf(item);
        if (roomBytes < 0 && batch.items.length > 0) break;
        batch.items.push(item);
      }
      if (share.count > 0) {
        batch.shares.set(request, share);
        request.batches.add(batch);
      }
      if (request.sentCount < request.items.length) break;
      this.queue.delete(request);
    }
    return batch;
  }

  private async send(batch: Batch<Item, Answer>, { headers }: Call): Promise<void> {
    this.batchesInFlight++;
    const { signal } = batch.abort;
    setMaxListeners(0, signal);
    try {
      const answers = await this.options.send(batch.items, { headers, signal });
      for (const [request, { inRequest, inBatch, count }] of batch.shares) {
        for (let i = 0; i < count; i++) request.answers[inRequest + i] = answers[inBatch + i] as Answer;
        request.answeredCount += count;
        if (request.answeredCount === request.items.length) request.resolve(request.answers);
      }
    } catch (cause) {
      for (const request of batch.shares.keys()) request.reject(StatusError.from(cause));
    } finally {
      for (const request of batch.shares.keys()) request.batches.delete(batch);
      this.batchesInFlight--;
      this.schedule();
    }
  }
}
