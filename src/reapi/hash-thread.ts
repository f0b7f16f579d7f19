import { Worker } from 'node:worker_threads';
import { type StatusError, internal } from '../base/status-error.js';
import type { DigestFunction } from './digest-function.js';
import type { HashReply, HashRequest, HashStep } from './hash-worker.js';

const IDLE_EXIT_MS = 5000;

/** One blob's hasher on the thread. Steps run in the order sent. */
export interface HashJob {
  send(step: HashStep): Promise<HashReply>;
  /** Call it once, whether or not the job got as far as its digest. */
  end(): void;
}

/** The one thread that hashes in bulk. It keeps the process alive only while it owes an answer. */
export class HashThread {
  private static running: HashThread | undefined;

  // Flags such as --input-type would stop the worker from loading.
  private readonly worker = new Worker(new URL('./hash-worker.js', import.meta.url), { execArgv: [] });
  private readonly owed: { resolve(reply: HashReply): void; reject(error: StatusError): void }[] = [];
  private nextJob = 0;
  private openJobs = 0;
  private idleTimer: NodeJS.Timeout | undefined;
  private failure: StatusError | undefined;

  private constructor() {
    this.worker.on('message', (reply: HashReply) => this.receive(reply));
    this.worker.on('error', (cause) => this.stop(`failed: ${String(cause)}`));
    this.worker.on('exit', () => this.stop('exited'));
    this.worker.unref();
  }

  static startJob(fn: DigestFunction, sizeBytes: number): HashJob {
    const thread = (HashThread.running ??= new HashThread());
    const job = thread.nextJob++;
    thread.openJobs++;
    clearTimeout(thread.idleTimer);
    const send = (step: HashStep): Promise<HashReply> => thread.send({ job, fnId: fn.id, sizeBytes, step });
    const forget = (): void => thread.forgetJob();
    return { send, end: () => void send({ kind: 'discard' }).then(forget, forget) };
  }

  private send(request: HashRequest): Promise<HashReply> {
    if (this.failure) return Promise.reject(this.failure);
    return new Promise((resolve, reject) => {
      this.worker.postMessage(request, 'bytes' in request.step ? [request.step.bytes.buffer] : []);
      if (this.owed.push({ resolve, reject }) === 1) this.worker.ref();
    });
  }

  private receive(reply: HashReply): void {
    const waiter = this.owed.shift();
    if (this.owed.length === 0) this.worker.unref();
    if (reply.failure === undefined) waiter?.resolve(reply);
    else waiter?.reject(internal(`hashing failed: ${reply.failure}`));
  }

  private forgetJob(): void {
    if (--this.openJobs > 0) return;
    this.idleTimer = setTimeout(() => this.stop('was idle'), IDLE_EXIT_MS).unref();
  }

  private stop(reason: string): void {
    if (this.failure) return;
    this.failure = internal(`the hashing thread ${reason}`);
    HashThread.running = undefined;
    for (const waiter of this.owed.splice(0)) waiter.reject(this.failure);
    void this.worker.terminate();
  }
}
