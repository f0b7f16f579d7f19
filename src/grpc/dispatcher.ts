import { setMaxListeners } from 'node:events';
import type * as grpc from '@grpc/grpc-js';
import type { Log } from '../base/log.js';
import { Code, StatusError, cancelled, deadlineExceeded, invalidArgument } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Method } from '../reapi/methods.js';
import { toGrpcStatus } from './grpc-status.js';

export interface ServerCall extends Call {
  /** The host that the caller believes it is calling. Nothing if it named the socket. */
  readonly authority: string | undefined;
}

type Served<Request, Response> = Method<never, Request, Response, unknown>;
type Readable = grpc.ServerReadableStream<Buffer, Buffer>;
type Stream = grpc.ServerUnaryCall<Buffer, Buffer> | Readable;
type Duplex = grpc.ServerDuplexStream<Buffer, Buffer>;
type Reply = grpc.sendUnaryData<Buffer>;

/** A timer can fire this much ahead of the wall clock. */
const TIMER_SLACK_MS = 2;

/** Serves gRPC methods with async functions and generators. */
export class Dispatcher {
  private runningCalls = 0;
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly server: grpc.Server,
    private readonly hostOf: (authority: string | undefined) => string | undefined,
    private readonly log: Log,
  ) {}

  unary<Request, Response>(
    method: Served<Request, Response>,
    handle: (request: Request, call: ServerCall) => Promise<NoInfer<Response>>,
  ): void {
    this.register(method.path, 'unary', (stream: grpc.ServerUnaryCall<Buffer, Buffer>, reply: Reply) => {
      void this.run(stream, reply, async (call) => {
        const response = await handle(method.requestDeserialize(stream.request), call);
        reply(null, method.responseSerialize(response));
      });
    });
  }

  /** The handler may answer before the requests end. */
  clientStream<Request, Response>(
    method: Served<Request, Response>,
    handle: (requests: AsyncIterableIterator<Request>, call: ServerCall) => Promise<NoInfer<Response>>,
  ): void {
    this.register(method.path, 'clientStream', (stream: Readable, reply: Reply) => {
      void this.run(stream, reply, async (call) => {
        const response = await handle(receive(stream, method.requestDeserialize, call.signal), call);
        reply(null, method.responseSerialize(response));
      });
    });
  }

  serverStream<Request, Response>(
    method: Served<Request, Response>,
    handle: (request: Request, call: ServerCall) => AsyncIterable<NoInfer<Response>>,
  ): void {
    // As a "serverStream", grpc-js loses a cancellation that comes before the client's half-close.
    this.register(method.path, 'bidi', (stream: Duplex) => {
      const fail = (status: grpc.StatusObject): unknown => stream.emit('error', status);
      void this.run(stream, fail, async (call) => {
        const request = method.requestDeserialize(await receiveOne(stream));
        call.signal.throwIfAborted();
        await send(stream, handle(request, call), method.responseSerialize, call.signal);
      });
    });
  }

  bidiStream<Request, Response>(
    method: Served<Request, Response>,
    handle: (requests: AsyncIterableIterator<Request>, call: ServerCall) => AsyncIterable<NoInfer<Response>>,
  ): void {
    this.register(method.path, 'bidi', (stream: Duplex) => {
      const fail = (status: grpc.StatusObject): unknown => stream.emit('error', status);
      void this.run(stream, fail, async (call) => {
        const responses = handle(receive(stream, method.requestDeserialize, call.signal), call);
        await send(stream, responses, method.responseSerialize, call.signal);
      });
    });
  }

  /** Resolves once no handler is running. For one waiter. */
  idle(): Promise<void> {
    if (this.runningCalls === 0) return Promise.resolve();
    return new Promise((resolve) => (this.onIdle = resolve));
  }

  /** Messages cross grpc-js as bytes, because it would report a codec's failure without the cause. */
  private register(path: string, type: string, handler: grpc.UntypedHandleCall): void {
    const asIs = (bytes: Buffer): Buffer => bytes;
    if (!this.server.register(path, handler, asIs, asIs, type)) throw new Error(`${path} is served twice`);
  }

  private async run(
    stream: Stream,
    fail: (status: grpc.StatusObject) => unknown,
    serve: (call: ServerCall) => Promise<void>,
  ): Promise<void> {
    const controller = new AbortController();
    const { signal } = controller;
    // Each blob of a batch may wait on the signal.
    setMaxListeners(0, signal);
    const abort = (): void => controller.abort(abortReason(stream));
    stream.on('cancelled', abort);
    this.runningCalls++;
    try {
      const headers = new Map(Object.entries(stream.metadata.toJSON()));
      await serve({ signal, headers, authority: this.hostOf(stream.getHost()) });
    } catch (cause) {
      if (!signal.aborted) fail(this.report(stream.getPath(), StatusError.from(cause)));
    } finally {
      // grpc-js also emits "cancelled" after every call that ends well.
      stream.off('cancelled', abort);
      if (--this.runningCalls === 0) this.onIdle?.();
    }
  }

  private report(method: string, error: StatusError): grpc.StatusObject {
    if (error.code === Code.INTERNAL || error.code === Code.DATA_LOSS) {
      // Never the error itself: one from a gRPC client carries headers.
      const { stack } = error.cause instanceof Error ? error.cause : error;
      this.log.error({ method, stack }, error.message);
    } else {
      this.log.debug({ method, code: error.code }, error.message);
    }
    return toGrpcStatus(error);
  }
}

function abortReason(stream: Stream): StatusError {
  const isLate = Number(stream.getDeadline()) <= Date.now() + TIMER_SLACK_MS;
  return isLate ? deadlineExceeded("the caller's deadline has passed") : cancelled('the call was cancelled');
}

function receiveOne(stream: Duplex): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const fail = (): void => reject(invalidArgument('the call ended without a request'));
    stream.on('end', fail).on('cancelled', fail);
    stream.once('data', (bytes: Buffer) => {
      stream.off('end', fail).off('cancelled', fail);
      resolve(bytes);
    });
  });
}

async function* receive<Request>(
  stream: Readable,
  deserialize: (bytes: Buffer) => Request,
  signal: AbortSignal,
): AsyncGenerator<Request> {
  try {
    for await (const bytes of stream.iterator({ destroyOnReturn: false })) yield deserialize(bytes as Buffer);
  } catch (cause) {
    throw signal.aborted ? signal.reason : cause;
  }
}

/** Keeps one response on its way out while the next is made. The stream's own buffer would hold sixteen. */
async function send<Response>(
  stream: Duplex,
  responses: AsyncIterable<Response>,
  serialize: (response: Response) => Buffer,
  signal: AbortSignal,
): Promise<void> {
  let written: Promise<void> | undefined;
  let wake: (() => void) | undefined;
  // A write to a cancelled call never calls back.
  stream.on('cancelled', () => wake?.());
  for await (const response of responses) {
    const bytes = serialize(response);
    await written;
    signal.throwIfAborted();
    written = new Promise((resolve) => {
      wake = resolve;
      stream.write(bytes, () => resolve());
    });
  }
  stream.end();
}
