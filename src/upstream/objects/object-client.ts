import { untilAborted } from '../../base/clock.js';
import { Code, StatusError, failedPrecondition, unavailable } from '../../base/status-error.js';
import { hostAndPort } from '../../config/host-and-port.js';
import type { Call } from '../../reapi/call.js';
import { isRefusal } from '../cluster-error.js';
import type { ClusterHealth } from '../grpc-channel.js';
import { Semaphore } from '../semaphore.js';
import { clusterName } from '../upstream.js';
import type { ObjectBody, ObjectContent, ObjectInfo, ObjectStore, StoreParts } from './object-store.js';
import { Touches } from './touches.js';

/** Each has its own bound, so that long transfers never hold up a look-up. */
export type Lane = 'requests' | 'downloads' | 'uploads';

/** A store may send this much between two signs of progress, as slowly as this. */
const MAX_BUFFERED_BYTES = 16 * 1024 * 1024;
const SLOWEST_BYTES_PER_MS = 16;

/** One request in flight. */
class Attempt {
  readonly call: Call;
  private readonly own = new AbortController();
  private timer: NodeJS.Timeout | undefined;
  private isEnded = false;
  private readonly follow = (): void => this.cancel(StatusError.from(this.caller.signal.reason));

  constructor(
    readonly caller: Call,
    private readonly onEnd: () => void,
  ) {
    this.call = { ...caller, signal: this.own.signal };
    if (caller.signal.aborted) this.follow();
    else caller.signal.addEventListener('abort', this.follow);
  }

  /** Cancels the request unless this is called again in time. Without a limit, it only stops the clock. */
  limit(timeoutMs?: number): void {
    clearTimeout(this.timer);
    if (timeoutMs === undefined || this.isEnded) return;
    this.timer = setTimeout(() => this.cancel(unavailable(`no answer for ${timeoutMs} ms`)), timeoutMs);
  }

  async wait<T>(work: Promise<T>, timeoutMs: number): Promise<T> {
    this.limit(timeoutMs);
    try {
      return await untilAborted(work, this.own.signal);
    } finally {
      this.limit();
    }
  }

  cancel(reason: StatusError): void {
    this.own.abort(reason);
  }

  end(isComplete: boolean): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.limit();
    this.caller.signal.removeEventListener('abort', this.follow);
    if (!isComplete) this.own.abort();
    this.onEnd();
  }
}

/** An object being read. It holds a place among the bounded calls until it is closed. */
export interface OpenObject extends ObjectBody {
  close(): void;
}

/** Calls to one store: bounded in number, cancellable, timed, and failing with errors that name the cluster. */
export class ObjectClient {
  readonly name: string;
  /** Counts each answer as a byte. */
  bytesReceived = 0;
  health: ClusterHealth = {};
  private readonly lanes: Record<Lane, Semaphore>;
  private readonly attempts = new Set<Attempt>();
  private readonly touches: Touches;
  private opening: Promise<ObjectStore> | undefined;
  private store: ObjectStore | undefined;
  private closedBecause: StatusError | undefined;

  constructor(
    private readonly open: () => Promise<ObjectStore>,
    private readonly parts: StoreParts,
  ) {
    const { proxy, maxCalls } = parts.config;
    this.name = clusterName(parts.config) + (proxy ? ` through the proxy ${hostAndPort(proxy)}` : '');
    this.lanes = {
      requests: new Semaphore(maxCalls?.requests ?? 128),
      downloads: new Semaphore(maxCalls?.downloads ?? 32),
      uploads: new Semaphore(maxCalls?.uploads ?? 32),
    };
    this.touches = new Touches(parts.clock, (key, call) =>
      this.ask(undefined, call, async (store, own) => store.touch?.(key, own)),
    );
  }

  async head(key: string, call: Call): Promise<ObjectInfo | undefined> {
    const info = await this.ask('requests', call, (store, own) => store.head(key, own));
    if (info) this.used(key, call);
    return info;
  }

  async get(lane: Lane, key: string, offset: number, call: Call): Promise<OpenObject | undefined> {
    const attempt = await this.begin(lane, call);
    try {
      const asked = this.opened().then((store) => store.get(key, offset, attempt.call));
      const body = await attempt.wait(asked, this.parts.timeouts.stallMs);
      this.answered();
      if (!body) return void attempt.end(true);
      this.used(key, call);
      return {
        sizeBytes: body.sizeBytes,
        chunks: this.receive(body, attempt),
        close: () => attempt.end(false),
      };
    } catch (cause) {
      attempt.end(false);
      throw this.failed(cause, call);
    }
  }

  /** `prepare` runs once the call has its place, which so bounds the memory that it takes. */
  async put(lane: Lane, key: string, prepare: () => Promise<ObjectContent>, call: Call): Promise<void> {
    const attempt = await this.begin(lane, call);
    let sourceFailure: { cause: unknown } | undefined;
    const blameSource = (cause: unknown): never => {
      sourceFailure = { cause };
      throw cause;
    };
    try {
      const { sizeBytes, bytes } = await untilAborted(prepare(), attempt.call.signal).catch(blameSource);
      const sendingMs = Math.floor(Math.min(sizeBytes, MAX_BUFFERED_BYTES) / SLOWEST_BYTES_PER_MS);
      const timeoutMs = this.parts.timeouts.answerMs + sendingMs;
      async function* paced(chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
        const source = chunks[Symbol.asyncIterator]();
        try {
          for (;;) {
            // The time that our source takes is not the cluster's.
            attempt.limit();
            const next = await source.next().catch(blameSource);
            attempt.limit(timeoutMs);
            if (next.done) return;
            yield next.value;
          }
        } finally {
          await source.return?.();
        }
      }
      const content = { sizeBytes, bytes: bytes instanceof Uint8Array ? bytes : paced(bytes) };
      await attempt.wait(
        this.opened().then((store) => store.put(key, content, attempt.call)),
        timeoutMs,
      );
      this.answered();
      attempt.end(true);
    } catch (cause) {
      attempt.end(false);
      throw sourceFailure ? sourceFailure.cause : this.failed(cause, call);
    }
  }

  /** Waits behind no other call. */
  probe(call: Call): Promise<void> {
    return this.ask(undefined, call, (store, own) => store.probe(own));
  }

  disconnect(): void {
    this.store?.disconnect?.();
  }

  close(reason = unavailable('clientd is stopping')): void {
    this.closedBecause = reason;
    for (const attempt of this.attempts) attempt.cancel(reason);
    this.opening?.then((store) => store.close()).catch(() => {});
    this.opening = undefined;
  }

  private async ask<T>(
    lane: Lane | undefined,
    call: Call,
    send: (store: ObjectStore, call: Call) => Promise<T>,
  ): Promise<T> {
    const attempt = await this.begin(lane, call);
    try {
      const asked = this.opened().then((store) => send(store, attempt.call));
      const answer = await attempt.wait(asked, this.parts.timeouts.answerMs);
      this.answered();
      attempt.end(true);
      return answer;
    } catch (cause) {
      attempt.end(false);
      throw this.failed(cause, call);
    }
  }

  private async *receive(body: ObjectBody, attempt: Attempt): AsyncIterable<Uint8Array> {
    const chunks = body.chunks[Symbol.asyncIterator]();
    try {
      for (;;) {
        const next = await attempt.wait(chunks.next(), this.parts.timeouts.stallMs);
        if (next.done) return attempt.end(true);
        this.bytesReceived += next.value.length;
        if (next.value.length > 0) yield next.value;
      }
    } catch (cause) {
      throw this.failed(cause, attempt.caller);
    } finally {
      attempt.end(false);
      chunks.return?.().catch(() => {});
    }
  }

  private async begin(lane: Lane | undefined, call: Call): Promise<Attempt> {
    const slots = lane && this.lanes[lane];
    await slots?.acquire(call.signal);
    if (this.closedBecause) {
      slots?.release();
      throw this.closedBecause.during(this.name);
    }
    const attempt: Attempt = new Attempt(call, () => {
      this.attempts.delete(attempt);
      slots?.release();
    });
    this.attempts.add(attempt);
    return attempt;
  }

  private opened(): Promise<ObjectStore> {
    if (this.closedBecause) return Promise.reject(this.closedBecause);
    return (this.opening ??= this.open().then(
      (store) => (this.store = store),
      (error: unknown) => {
        this.opening = undefined;
        throw error;
      },
    ));
  }

  private used(key: string, call: Call): void {
    if (this.store?.touch && !this.parts.config.readOnly) this.touches.add(key, call);
  }

  private answered(): void {
    this.bytesReceived++;
    this.health = { ...this.health, lastSuccessAtMs: this.parts.clock.nowMs() };
  }

  private failed(cause: unknown, call: Call): StatusError {
    const plain = StatusError.from(cause);
    // Above here NOT_FOUND is a miss, and a store reports those without failing.
    const error = (plain.code === Code.NOT_FOUND ? failedPrecondition(plain.message) : plain).during(
      this.name,
    );
    const marksHealth = error.isTransient || isRefusal(error) || error.code === Code.FAILED_PRECONDITION;
    if (marksHealth && !call.signal.aborted) {
      const lastFailure = { atMs: this.parts.clock.nowMs(), code: error.code, message: error.message };
      this.health = { ...this.health, lastFailure };
    }
    return error;
  }
}
