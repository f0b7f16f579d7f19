import type { Clock } from '../base/clock.js';
import { Code, StatusError, hasCode } from '../base/status-error.js';
import type { Call, ClusterTrace } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { re } from '../reapi/messages.js';
import type { ActionEvent, CacheRequest, RequestObserver, Tier } from './request-observer.js';
import type { Route } from './route.js';

type Status = CacheRequest['status'];
type ActionEnd = Pick<ActionEvent, 'result' | 'wasCached' | 'error'>;

const lengthOf = (chunk: Uint8Array): number => chunk.length;

/** Who hears of the requests on a route. */
export interface Audience {
  readonly observers: readonly RequestObserver[];
  readonly isGuest: boolean;
  readonly clock: Clock;
}

/** One call of a client, from its start until the observers are told how it ended. */
export class Asked implements ClusterTrace {
  /** What is asked of this route is not reported again. */
  readonly route: Route;
  /** To pass down, so that the layers below can say that they needed the cluster. */
  readonly call: Call;
  private readonly audience: Audience | undefined;
  private readonly startMs = performance.now();
  private fromCluster: Set<string> | undefined;

  /** Observers see `shown`, for a call whose headers must not be passed down. */
  constructor(
    route: Route,
    call: Call,
    private readonly kind: CacheRequest['kind'],
    private readonly method: CacheRequest['method'],
    private readonly shown: Call = call,
  ) {
    this.route = route.unobserved ?? route;
    this.audience = route.audience;
    this.call = { ...call, trace: this };
  }

  neededCluster(digests: readonly Digest[] = []): void {
    this.fromCluster ??= new Set();
    for (const { key } of digests) this.fromCluster.add(key);
  }

  /** For a call about one thing. */
  end(status: Status, sizeBytes = 0): void {
    this.report(status, this.fromCluster ? 'cluster' : 'local', 1, sizeBytes);
  }

  fail(error: unknown, sizeBytes = 0): void {
    this.end(this.statusOf(error), sizeBytes);
  }

  statusOf(error: unknown): Status {
    return this.kind === 'cas' && this.method === 'get' && hasCode(error, Code.NOT_FOUND) ? 'miss' : 'error';
  }

  /** Reports the blobs that ended alike together. */
  endEach(digests: readonly Digest[], statusAt: (digest: Digest, index: number) => Status): void {
    const parts: { status: Status; tier: Tier; count: number; sizeBytes: number }[] = [];
    for (const [index, digest] of digests.entries()) {
      const status = statusAt(digest, index);
      const tier = this.fromCluster?.has(digest.key) ? 'cluster' : 'local';
      let part = parts.find((each) => each.status === status && each.tier === tier);
      if (!part) parts.push((part = { status, tier, count: 0, sizeBytes: 0 }));
      part.count++;
      const hasMoved = this.method !== 'contains' && (status === 'hit' || status === 'ok');
      if (hasMoved) part.sizeBytes += digest.sizeBytes;
    }
    for (const { status, tier, count, sizeBytes } of parts) this.report(status, tier, count, sizeBytes);
  }

  /** Passes a blob's bytes on. One that the client abandons halfway was still a hit. */
  sending(chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    return this.sendingParts(chunks, lengthOf);
  }

  async *sendingParts<Part>(
    parts: AsyncIterable<Part>,
    bytesIn: (part: Part) => number,
  ): AsyncIterable<Part> {
    let status: Status = 'hit';
    let sizeBytes = 0;
    try {
      for await (const part of parts) {
        sizeBytes += bytesIn(part);
        yield part;
      }
    } catch (error) {
      if (sizeBytes === 0 || !this.call.signal.aborted) status = this.statusOf(error);
      throw error;
    } finally {
      this.end(status, sizeBytes);
    }
  }

  /** Waits for the look-up of an action's result, where nothing is a miss. */
  async lookUp<Result extends re.IActionResult>(
    action: Digest,
    work: Promise<Result | undefined>,
  ): Promise<Result | undefined> {
    const result = await this.unlessFailed('look-up', action, work);
    this.end(result ? 'hit' : 'miss', result && this.method === 'get' ? sizeOf(result) : 0);
    if (this.method === 'get') this.endAction('look-up', action, { result });
    return result;
  }

  /** Waits for `result` to be stored. */
  async update<Answer>(action: Digest, result: re.IActionResult, work: Promise<Answer>): Promise<Answer> {
    const answer = await this.unlessFailed('update', action, work);
    this.end('ok', sizeOf(result));
    this.endAction('update', action, { result });
    return answer;
  }

  endAction(type: ActionEvent['type'], action: Digest, end: ActionEnd): void {
    if (!this.audience) return;
    const { observers, isGuest, clock } = this.audience;
    const endedAtMs = clock.nowMs();
    const startedAtMs = endedAtMs - Math.round(performance.now() - this.startMs);
    const event = {
      route: this.route,
      call: this.shown,
      isGuest,
      type,
      action,
      startedAtMs,
      endedAtMs,
      ...end,
    };
    for (const observer of observers) observer.onAction?.(event);
  }

  private async unlessFailed<T>(type: ActionEvent['type'], action: Digest, work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      this.fail(error);
      if (this.method !== 'contains')
        this.endAction(type, action, { error: StatusError.from(error).message });
      throw error;
    }
  }

  private report(status: Status, tier: Tier, count: number, sizeBytes: number): void {
    if (!this.audience) return;
    const { route, shown: call, kind, method } = this;
    const { observers, isGuest } = this.audience;
    const durationMs = performance.now() - this.startMs;
    const request = { route, call, isGuest, kind, method, status, tier, count, sizeBytes, durationMs };
    for (const observer of observers) observer.onRequest?.(request);
  }
}

/** The writer only adds up lengths until it is told to finish, so no bytes are copied. */
function sizeOf(result: re.IActionResult): number {
  return re.ActionResult.encode(result).len;
}
