import type { Client, ServiceError } from '@grpc/grpc-js';
import { type Clock, systemClock } from '../base/clock.js';
import { Code, type StatusDetail, StatusError, toCode, unavailable } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import type { Call } from '../reapi/call.js';
import { decode, rpc } from '../reapi/messages.js';
import type { Method } from '../reapi/methods.js';
import { GrpcConnection, hostAndPort } from './grpc-connection.js';
import { outgoingMetadata } from './outgoing-metadata.js';
import { Semaphore } from './semaphore.js';
import { readAll, writeAll } from './stream-flow.js';
import { type UpstreamTimeouts, clusterName } from './upstream.js';

type ClientMethod<Request, Response> = Method<Request, unknown, never, Response>;

type CallKind = 'unary' | 'download' | 'upload' | 'watch' | 'bidi';

/** One call in flight: it ends when its caller leaves, or when the cluster keeps us waiting too long. */
class Flight {
  /** Why we ended the call, if we did. */
  reason: StatusError | undefined;
  private stream: { cancel(): void } | undefined;
  private timer: NodeJS.Timeout | undefined;
  private readonly abort = (): void => this.cancel(StatusError.from(this.signal.reason));

  constructor(
    readonly client: Client,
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

/** Calls to one cluster: bounded in number, cancellable, timed, and failing with errors that name it. */
export class GrpcChannel {
  readonly name: string;
  private readonly connection: GrpcConnection;
  // A server allows a connection only so many streams, often 100, and executions could take them all.
  private readonly watchConnection: GrpcConnection;
  private readonly flights = new Set<Flight>();
  // Each kind has its own bound, so that long transfers and executions never hold up a look-up.
  private readonly slots: Record<CallKind, Semaphore>;

  constructor(
    config: ClusterConfig,
    private readonly timeouts: UpstreamTimeouts,
    clock: Clock = systemClock,
  ) {
    const { proxy, maxCalls } = config;
    this.name = clusterName(config) + (proxy ? ` through the proxy ${hostAndPort(proxy)}` : '');
    this.connection = new GrpcConnection(config, timeouts.connectMs, clock);
    this.watchConnection = new GrpcConnection(config, timeouts.connectMs, clock);
    this.slots = {
      unary: new Semaphore(maxCalls?.requests ?? 128),
      download: new Semaphore(maxCalls?.downloads ?? 32),
      upload: new Semaphore(maxCalls?.uploads ?? 32),
      watch: new Semaphore(maxCalls?.executions ?? 4096),
      // A build's event stream must not wait behind that build's executions.
      bidi: new Semaphore(256),
    };
  }

  async unary<Request, Response>(
    method: ClientMethod<Request, Response>,
    request: NoInfer<Request>,
    call: Call,
  ): Promise<Response> {
    const flight = await this.begin('unary', call);
    try {
      flight.startTimer(this.timeouts.answerMs);
      return await new Promise((resolve, reject) => {
        const stream = flight.client.makeUnaryRequest(
          method.path,
          method.requestSerialize,
          method.responseDeserialize,
          request,
          outgoingMetadata(call),
          (error, response) => (error ? reject(error) : resolve(response as Response)),
        );
        flight.attach(stream);
      });
    } catch (cause) {
      throw this.explain(flight.reason ?? cause);
    } finally {
      flight.end(true);
    }
  }

  /** A `download` must keep moving; a `watch` may be silent for as long as it likes. */
  async *receive<Request, Response>(
    kind: 'download' | 'watch',
    method: ClientMethod<Request, Response>,
    request: NoInfer<Request>,
    call: Call,
  ): AsyncIterable<Response> {
    const flight = await this.begin(kind, call);
    let isComplete = false;
    try {
      const stream = flight.client.makeServerStreamRequest(
        method.path,
        method.requestSerialize,
        method.responseDeserialize,
        request,
        outgoingMetadata(call),
      );
      // A cancelled stream reports so after we have stopped listening.
      stream.on('error', () => {});
      flight.attach(stream);
      if (kind === 'download') flight.startTimer(this.timeouts.stallMs);
      for await (const response of stream) {
        // The time that our consumer takes is not the cluster's.
        flight.stopTimer();
        yield response as Response;
        if (kind === 'download') flight.startTimer(this.timeouts.stallMs);
      }
      isComplete = true;
    } catch (cause) {
      throw this.explain(flight.reason ?? cause);
    } finally {
      flight.end(isComplete);
    }
  }

  /** The cluster may answer before `requests` ends. An error from `requests` comes out as it is. */
  async send<Request, Response>(
    method: ClientMethod<Request, Response>,
    requests: AsyncIterable<NoInfer<Request>>,
    call: Call,
  ): Promise<Response> {
    const flight = await this.begin('upload', call);
    let outcome: { error: unknown; response: Response | undefined } | undefined;
    let wake = (): void => {};
    const waitFor = async (timeoutMs: number, start: () => void): Promise<void> => {
      if (outcome) return;
      flight.startTimer(timeoutMs);
      await new Promise<void>((resolve) => {
        wake = resolve;
        start();
      });
      flight.stopTimer();
    };
    try {
      const stream = flight.client.makeClientStreamRequest(
        method.path,
        method.requestSerialize,
        method.responseDeserialize,
        outgoingMetadata(call),
        (error, response) => {
          outcome = { error, response };
          wake();
        },
      );
      stream.on('error', () => {});
      flight.attach(stream);
      for await (const request of requests) {
        await waitFor(this.timeouts.answerMs, () => stream.write(request, wake));
        if (outcome) break;
      }
      stream.end();
      await waitFor(this.timeouts.answerMs, () => {});
      if (outcome?.response === undefined) throw this.explain(flight.reason ?? outcome?.error);
      return outcome.response;
    } finally {
      flight.end(outcome !== undefined);
    }
  }

  /** Both ways at once, each with backpressure and no time limit. An error from `requests` comes out as it is. */
  async *bidiStream<Request, Response>(
    method: ClientMethod<Request, Response>,
    requests: AsyncIterable<NoInfer<Request>>,
    call: Call,
  ): AsyncIterable<Response> {
    const flight = await this.begin('bidi', call);
    const ended = new AbortController();
    let requestFailure: { cause: unknown } | undefined;
    let isComplete = false;
    try {
      const stream = flight.client.makeBidiStreamRequest(
        method.path,
        method.requestSerialize,
        method.responseDeserialize,
        outgoingMetadata(call),
      );
      flight.attach(stream);
      writeAll(requests, stream, ended.signal).catch((cause: unknown) => {
        if (ended.signal.aborted) return;
        requestFailure = { cause };
        stream.cancel();
      });
      yield* readAll<Response>(stream);
      isComplete = true;
    } catch (cause) {
      throw requestFailure ? requestFailure.cause : this.explain(flight.reason ?? cause);
    } finally {
      ended.abort();
      flight.end(isComplete);
    }
  }

  close(): void {
    for (const flight of this.flights) flight.cancel(unavailable('clientd is stopping'));
    this.connection.close();
    this.watchConnection.close();
  }

  private async begin(kind: CallKind, call: Call): Promise<Flight> {
    const slots = this.slots[kind];
    const connection = kind === 'watch' ? this.watchConnection : this.connection;
    await slots.acquire(call.signal);
    try {
      const link = await connection.hold(call.signal);
      const flight = new Flight(link.client, call.signal, (ended) => {
        link.release();
        this.flights.delete(ended);
        slots.release();
      });
      this.flights.add(flight);
      return flight;
    } catch (cause) {
      slots.release();
      throw this.explain(cause);
    }
  }

  private explain(cause: unknown): StatusError {
    if (!isServiceError(cause)) return StatusError.from(cause).during(this.name);
    // We did not cancel it, so the server went away mid-call. Passing that on would stop our client's retries.
    const code = toCode(cause.code) === Code.CANCELLED ? Code.UNAVAILABLE : toCode(cause.code);
    return new StatusError(code, `${this.name}: ${cause.details}`, { details: detailsOf(cause) });
  }
}

function isServiceError(cause: unknown): cause is ServiceError {
  return cause instanceof Error && 'metadata' in cause && 'code' in cause;
}

function detailsOf(error: ServiceError): readonly StatusDetail[] {
  const [trailer] = error.metadata.get('grpc-status-details-bin');
  try {
    return Buffer.isBuffer(trailer) ? decode(rpc.Status, trailer).details : [];
  } catch {
    // The code and message are still worth having.
    return [];
  }
}
