import type { Clock } from '../base/clock.js';
import { Code, StatusError, toCode, unavailable } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import { usesTls } from '../config/endpoint.js';
import { hostAndPort } from '../config/host-and-port.js';
import type { Call } from '../reapi/call.js';
import { Capabilities, type Method } from '../reapi/methods.js';
import { clusterError, isRefusal, isServiceError, redactStatuses } from './cluster-error.js';
import type { ClusterCredentials, Grant } from './credentials/cluster-credentials.js';
import type { Standing } from './credentials/remembered-credentials.js';
import { Flight } from './flight.js';
import { GrpcConnection } from './grpc-connection.js';
import { outgoingMetadata } from './outgoing-metadata.js';
import { Semaphore } from './semaphore.js';
import { readAll, withShortQueue, writeAll } from './stream-flow.js';
import { type UpstreamTimeouts, clusterName } from './upstream.js';

type ClientMethod<Request, Response> = Method<Request, unknown, never, Response>;

type CallKind = 'unary' | 'download' | 'upload' | 'watch' | 'bidi';

/** When a cluster last answered, and when it last could not be used. */
export interface ClusterHealth {
  readonly lastSuccessAtMs?: number;
  readonly lastFailure?: { readonly atMs: number; readonly code: Code; readonly message: string };
}

export interface ChannelOptions {
  readonly clock: Clock;
  readonly timeouts: UpstreamTimeouts;
  readonly credentials: ClusterCredentials;
  /** Whether this is the cluster's own URL. Another server's verdict on a token says nothing of the cluster's. */
  readonly isMain: boolean;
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
  private readonly timeouts: UpstreamTimeouts;
  private readonly isPlainTextBes: boolean;
  private closedBecause: StatusError | undefined;
  private latest: ClusterHealth = {};
  readonly credentials: ClusterCredentials;

  constructor(
    readonly config: ClusterConfig,
    private readonly options: ChannelOptions,
  ) {
    const { clock, timeouts, credentials } = options;
    this.timeouts = timeouts;
    this.credentials = credentials;
    const { endpoint, proxy, maxCalls } = config;
    this.isPlainTextBes = !options.isMain && !usesTls(endpoint);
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
    for (let renewed: Grant | undefined; ;) {
      const flight = await this.begin('unary', call, renewed);
      try {
        flight.startTimer(this.timeouts.answerMs);
        const response = await new Promise<Response>((resolve, reject) => {
          const stream = flight.client.makeUnaryRequest(
            method.path,
            method.requestSerialize,
            method.responseDeserialize,
            request,
            flight.metadata,
            (error, response) => (error ? reject(error) : resolve(response as Response)),
          );
          flight.attach(stream);
        });
        // Many servers tell their capabilities to anyone.
        this.answered(flight, method.path === Capabilities.getCapabilities.path ? 'untried' : 'accepted');
        redactStatuses(response, (text) => this.credentials.redact(text, flight.grant));
        return response;
      } catch (cause) {
        renewed = await this.renewOrThrow(cause, flight, call, renewed === undefined);
      } finally {
        flight.end(true);
      }
    }
  }

  /** A `download` must keep moving; a `watch` may be silent for as long as it likes. */
  async *receive<Request, Response>(
    kind: 'download' | 'watch',
    method: ClientMethod<Request, Response>,
    request: NoInfer<Request>,
    call: Call,
  ): AsyncIterable<Response> {
    for (let renewed: Grant | undefined; ;) {
      const flight = await this.begin(kind, call, renewed);
      let hasAnswered = false;
      let isComplete = false;
      try {
        const stream = withShortQueue(() =>
          flight.client.makeServerStreamRequest(
            method.path,
            method.requestSerialize,
            method.responseDeserialize,
            request,
            flight.metadata,
          ),
        );
        flight.attach(stream);
        if (kind === 'download') flight.startTimer(this.timeouts.stallMs);
        for await (const response of readAll<Response>(stream)) {
          // The time that our consumer takes is not the cluster's.
          flight.stopTimer();
          if (flight.reason) throw flight.reason;
          if (!hasAnswered) this.answered(flight);
          hasAnswered = true;
          yield response;
          if (kind === 'download') flight.startTimer(this.timeouts.stallMs);
        }
        isComplete = true;
        return;
      } catch (cause) {
        if (hasAnswered) throw await this.streamFailure(cause, flight, call);
        renewed = await this.renewOrThrow(cause, flight, call, renewed === undefined);
      } finally {
        flight.end(isComplete);
      }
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
        flight.metadata,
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
      if (outcome?.response === undefined) throw await this.streamFailure(outcome?.error, flight, call);
      this.answered(flight);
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
        flight.metadata,
      );
      flight.attach(stream);
      writeAll(requests, stream, ended.signal).catch((cause: unknown) => {
        if (ended.signal.aborted) return;
        requestFailure = { cause };
        stream.cancel();
      });
      stream.once('readable', () => stream.readableLength > 0 && this.answered(flight));
      yield* readAll<Response>(stream);
      isComplete = true;
    } catch (cause) {
      throw requestFailure ? requestFailure.cause : await this.streamFailure(cause, flight, call);
    } finally {
      ended.abort();
      flight.end(isComplete);
    }
  }

  health(): ClusterHealth {
    return this.latest;
  }

  get bytesReceived(): number {
    return this.connection.bytesReceived + this.watchConnection.bytesReceived;
  }

  /** Calls in flight keep their connection. */
  disconnect(): void {
    this.connection.drop();
    this.watchConnection.drop();
  }

  close(reason = unavailable('clientd is stopping')): void {
    this.closedBecause = reason;
    for (const flight of this.flights) flight.cancel(reason);
    this.connection.close();
    this.watchConnection.close();
  }

  private async begin(kind: CallKind, call: Call, renewed?: Grant): Promise<Flight> {
    const slots = this.slots[kind];
    const connection = kind === 'watch' ? this.watchConnection : this.connection;
    await slots.acquire(call.signal);
    try {
      if (this.closedBecause) throw this.closedBecause;
      let grant = renewed ?? (await this.credentials.grant(call));
      if (this.isPlainTextBes) grant = await this.credentials.withoutUnaskedPassword(grant);
      const metadata = outgoingMetadata(call, grant.headers);
      const link = await connection.hold(call.signal);
      const flight = new Flight(link.client, grant, metadata, call.signal, (ended) => {
        link.release();
        this.flights.delete(ended);
        slots.release();
      });
      this.flights.add(flight);
      return flight;
    } catch (cause) {
      slots.release();
      throw this.failed(StatusError.from(cause), call);
    }
  }

  private answered({ grant }: Flight, standing: Standing = 'accepted'): void {
    this.latest = { ...this.latest, lastSuccessAtMs: this.options.clock.nowMs() };
    if (this.options.isMain) this.credentials.record(grant, standing);
  }

  /** Names the cluster. A miss, a bad request or a caller that left is no mark against its health. */
  private failed(cause: StatusError, call: Call): StatusError {
    const error = cause.during(this.name);
    if (!call.signal.aborted && (error.isTransient || isRefusal(error))) {
      const lastFailure = { atMs: this.options.clock.nowMs(), code: error.code, message: error.message };
      this.latest = { ...this.latest, lastFailure };
    }
    return error;
  }

  /** Gives other credentials to try if these were refused. Any other failure is thrown, explained. */
  private async renewOrThrow(cause: unknown, flight: Flight, call: Call, mayRenew: boolean): Promise<Grant> {
    const { grant, reason } = flight;
    flight.stopTimer();
    if (reason || !isServiceError(cause)) throw this.failed(reason ?? StatusError.from(cause), call);
    const error = clusterError(cause, (text) => this.credentials.redact(text, grant));
    const { code, message, details } = error;
    if (code === Code.NOT_FOUND) this.answered(flight);
    if (!isRefusal(error)) throw this.failed(error, call);

    // A token that may not write can still read.
    if (code === Code.UNAUTHENTICATED && this.options.isMain) this.credentials.record(grant, 'refused');
    let advice = this.credentials.advice(grant, code);
    try {
      const renewed = mayRenew && (await this.credentials.refresh(grant, call));
      if (renewed) return renewed;
    } catch (problem) {
      advice = StatusError.from(problem).message;
    }
    throw this.failed(new StatusError(code, `${message}; ${advice}`, { details }), call);
  }

  /** Only its caller can repeat a stream that has begun, so a refusal that a renewal may cure is transient. */
  private async streamFailure(cause: unknown, flight: Flight, call: Call): Promise<StatusError> {
    const mayRenew = isServiceError(cause) && toCode(cause.code) === Code.UNAUTHENTICATED;
    try {
      await this.renewOrThrow(cause, flight, call, mayRenew);
      return unavailable(`${this.name}: the credentials were refused and have been renewed; try again`);
    } catch (error) {
      return StatusError.from(error);
    }
  }
}
