import { type IncomingHttpHeaders, type ServerHttp2Stream, constants } from 'node:http2';
import type { Log } from '../base/log.js';
import { Code, StatusError, invalidArgument, quote, resourceExhausted } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { hasMoreFields } from '../reapi/field-count.js';
import { CallMemory } from './call-memory.js';
import { CallStream, type Encoded } from './call-stream.js';
import { type LoadLimits, MAX_REQUEST_FIELDS } from './limits.js';
import { metadataOf, timeoutMsOf } from './request-headers.js';

export interface ServerCall extends Call {
  /** The host that the caller believes it is calling. Nothing if it named the socket. */
  readonly authority: string | undefined;
  /** Counts bytes that the handler is about to load against the limit for all calls, and throws past it. */
  readonly hold: (bytes: number) => void;
}

/** The server's half of a method. */
interface Served<Request, Response> {
  readonly path: string;
  readonly requestDeserialize: (bytes: Buffer) => Request;
  readonly responseSerialize: (fields: Response) => Encoded;
}

type Handler = (stream: CallStream, call: ServerCall) => Promise<void>;

/** Adds its methods to a dispatcher. */
export type Service = (dispatcher: Dispatcher) => void;

/** Serves gRPC methods with async functions and generators. */
export class Dispatcher {
  /** The answer to a method that is not served. */
  otherMethodError = (path: string): StatusError =>
    new StatusError(Code.UNIMPLEMENTED, `clientd has no method ${quote(path)}`);
  private readonly handlers = new Map<string, Handler>();
  private readonly memory: CallMemory;
  private runningCalls = 0;
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly hostOf: (authority: string | undefined) => string | undefined,
    private readonly limits: LoadLimits,
    private readonly log: Log,
  ) {
    this.memory = new CallMemory(limits.messageBytes);
  }

  unary<Request, Response>(
    method: Served<Request, Response>,
    handle: (request: Request, call: ServerCall) => Promise<NoInfer<Response>>,
  ): void {
    this.register(method.path, async (stream, call) => {
      const request = decodeRequest(required(await stream.receive()), method.requestDeserialize);
      if (await stream.receive()) throw invalidArgument('the call has more than one request');
      void stream.send(method.responseSerialize(await handle(request, call)));
    });
  }

  /** The handler may answer before the requests end. */
  clientStream<Request, Response>(
    method: Served<Request, Response>,
    handle: (requests: AsyncIterableIterator<Request>, call: ServerCall) => Promise<NoInfer<Response>>,
  ): void {
    this.register(method.path, async (stream, call) => {
      const response = await handle(receiveAll(stream, method.requestDeserialize), call);
      void stream.send(method.responseSerialize(response));
    });
  }

  serverStream<Request, Response>(
    method: Served<Request, Response>,
    handle: (request: Request, call: ServerCall) => AsyncIterable<NoInfer<Response>>,
  ): void {
    this.register(method.path, async (stream, call) => {
      const request = decodeRequest(required(await stream.receive()), method.requestDeserialize);
      call.signal.throwIfAborted();
      await sendAll(stream, handle(request, call), method.responseSerialize);
    });
  }

  bidiStream<Request, Response>(
    method: Served<Request, Response>,
    handle: (requests: AsyncIterableIterator<Request>, call: ServerCall) => AsyncIterable<NoInfer<Response>>,
  ): void {
    this.register(method.path, (stream, call) =>
      sendAll(stream, handle(receiveAll(stream, method.requestDeserialize), call), method.responseSerialize),
    );
  }

  /** Serves one HTTP/2 stream, whose peer may use every method served here. */
  dispatch(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): void {
    const isGrpc = headers['content-type']?.startsWith('application/grpc') && headers[':method'] === 'POST';
    const isOver = stream.closed || stream.destroyed;
    if (isGrpc && !isOver) return void this.run(stream, headers);
    stream.on('error', () => {}).resume();
    if (!isOver)
      stream.respond({ ':status': constants.HTTP_STATUS_UNSUPPORTED_MEDIA_TYPE }, { endStream: true });
  }

  /** Resolves once no handler is running. For one waiter. */
  idle(): Promise<void> {
    if (this.runningCalls === 0) return Promise.resolve();
    return new Promise((resolve) => (this.onIdle = resolve));
  }

  private register(path: string, handler: Handler): void {
    if (this.handlers.has(path)) throw new Error(`${path} is served twice`);
    this.handlers.set(path, handler);
  }

  private async run(http2Stream: ServerHttp2Stream, headers: IncomingHttpHeaders): Promise<void> {
    const stream = new CallStream(
      http2Stream,
      headers['grpc-encoding']?.toString() ?? 'identity',
      this.memory,
    );
    const { signal } = stream;
    const path = headers[':path'] ?? '';
    this.runningCalls++;
    try {
      const handler = this.handlers.get(path);
      if (!handler) throw this.otherMethodError(path);
      if (this.runningCalls > this.limits.calls) {
        throw resourceExhausted(
          `clientd has ${this.limits.calls} calls open, which is its limit; try again, with fewer at once`,
        );
      }
      stream.expireAfter(timeoutMsOf(headers));
      const authority = this.hostOf(headers[':authority'] ?? headers.host);
      await handler(stream, {
        signal,
        headers: metadataOf(headers),
        authority,
        hold: (bytes) => stream.hold(bytes),
      });
      stream.end();
    } catch (cause) {
      if (!signal.aborted) stream.end(this.report(path, StatusError.from(cause)));
    } finally {
      if (--this.runningCalls === 0) this.onIdle?.();
    }
  }

  private report(method: string, error: StatusError): StatusError {
    if (error.code === Code.INTERNAL || error.code === Code.DATA_LOSS) {
      // Never the error itself: one from a gRPC client carries headers.
      const { stack } = error.cause instanceof Error ? error.cause : error;
      this.log.error({ method, stack }, error.message);
    } else {
      this.log.debug({ method, code: error.code }, error.message);
    }
    return error;
  }
}

function required(request: Buffer | undefined): Buffer {
  if (!request) throw invalidArgument('the call ended without a request');
  return request;
}

function decodeRequest<Request>(bytes: Buffer, deserialize: (bytes: Buffer) => Request): Request {
  if (!hasMoreFields(bytes, MAX_REQUEST_FIELDS)) return deserialize(bytes);
  throw resourceExhausted(`a request is over the limit of ${MAX_REQUEST_FIELDS} entries; split it`);
}

async function* receiveAll<Request>(
  stream: CallStream,
  deserialize: (bytes: Buffer) => Request,
): AsyncGenerator<Request> {
  for (let bytes = await stream.receive(); bytes; bytes = await stream.receive())
    yield decodeRequest(bytes, deserialize);
}

/** Keeps one response on its way out while the next is made. */
async function sendAll<Response>(
  stream: CallStream,
  responses: AsyncIterable<Response>,
  serialize: (response: Response) => Encoded,
): Promise<void> {
  let sent: Promise<void> | undefined;
  for await (const response of responses) {
    const message = serialize(response);
    await sent;
    sent = stream.send(message);
  }
}
