import { setMaxListeners } from 'node:events';
import type { ServerHttp2Stream } from 'node:http2';
import { promisify } from 'node:util';
import { unzip } from 'node:zlib';
import { MAX_TIMER_MS } from '../base/clock.js';
import {
  Code,
  StatusError,
  cancelled,
  deadlineExceeded,
  invalidArgument,
  quote,
} from '../base/status-error.js';
import type { CallMemory } from './call-memory.js';
import { statusTrailers } from './grpc-status.js';
import { MAX_MESSAGE_BYTES } from './limits.js';
import { MessageSplitter, PREFIX_BYTES, type WireMessage, messageTooLarge } from './message-splitter.js';

const RESPONSE_HEADERS = {
  ':status': 200,
  'content-type': 'application/grpc',
  'grpc-accept-encoding': 'identity,deflate,gzip',
};
/** A client's own timer starts before ours, and its cancel may be what tells us of the deadline. */
const TIMER_SLACK_MS = 2;
/** Up to here, a copy costs less than a write of each part. */
const MAX_JOINED_BYTES = 16 * 1024;

/** A message's bytes, whole or in parts. */
export type Encoded = Uint8Array | readonly Uint8Array[];

/** One gRPC call on its HTTP/2 stream: messages each way with backpressure, its deadline, and its status. */
export class CallStream {
  private readonly controller = new AbortController();
  /** Aborts when the client leaves, its deadline passes or its backlog is refused, and never after `end`. */
  readonly signal = this.controller.signal;
  private splitter = new MessageSplitter();
  private readonly received: WireMessage[] = [];
  /** Why no more will be received. */
  private inputEnd: 'half-closed' | StatusError | undefined;
  private wakeReceiver: (() => void) | undefined;
  private wakeSender: (() => void) | undefined;
  private deadlineMs = Infinity;
  private timer: NodeJS.Timeout | undefined;
  private isEnded = false;
  /** Its part of `memory`, of which the requests, of which the last that the handler took. */
  private heldBytes = 0;
  private requestBytes = 0;
  private takenBytes = 0;
  private isClosed = false;

  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly encoding: string,
    private readonly memory: CallMemory,
  ) {
    // Each blob of a batch may wait on the signal.
    setMaxListeners(0, this.signal);
    const leave = (): void => {
      if (!this.isEnded) this.abort(performance.now() + TIMER_SLACK_MS >= this.deadlineMs);
    };
    // A reset stream also emits "end", but "aborted" comes first.
    stream.on('aborted', leave).on('error', leave).on('close', leave);
    stream.on('close', () => {
      this.giveBack(this.heldBytes);
      this.isClosed = true;
    });
    stream.on('data', (chunk: Buffer) => this.take(chunk));
    stream.on('end', () => {
      const isCut = this.splitter.isInsideMessage;
      this.endInput(isCut ? invalidArgument('the call ended in the middle of a message') : 'half-closed');
    });
  }

  expireAfter(timeoutMs: number): void {
    if (timeoutMs > MAX_TIMER_MS) return;
    this.deadlineMs = performance.now() + timeoutMs;
    this.timer = setTimeout(() => this.abort(true), timeoutMs);
  }

  /** The next request, or nothing after the last. For one caller at a time. */
  async receive(): Promise<Buffer | undefined> {
    for (;;) {
      this.signal.throwIfAborted();
      const message = this.received.shift();
      if (message) {
        this.giveBackRequest(this.takenBytes);
        this.takenBytes = PREFIX_BYTES + message.bytes.length;
        return message.isCompressed ? this.memory.expand(() => this.expand(message.bytes)) : message.bytes;
      }
      if (this.inputEnd === 'half-closed') return undefined;
      if (this.inputEnd) throw this.inputEnd;
      if (this.isEnded) throw cancelled('the call has ended');
      this.memory.unwatch(this.stream);
      this.stream.resume();
      await new Promise<void>((resolve) => (this.wakeReceiver = resolve));
    }
  }

  /** Counts bytes against the limit for all calls, until this one is over. */
  hold(bytes: number): void {
    if (this.isClosed) return;
    this.memory.take(bytes);
    this.heldBytes += bytes;
  }

  /** Resolves once the message is on its way, or the call is over. Wait for that before the next. */
  send(message: Encoded): Promise<void> {
    this.signal.throwIfAborted();
    const { stream } = this;
    const body = message instanceof Uint8Array ? [message] : message;
    const sizeBytes = body.reduce((sum, part) => sum + part.length, 0);
    this.hold(sizeBytes);
    if (!stream.headersSent) stream.respond(RESPONSE_HEADERS, { waitForTrailers: true });
    const prefix = Buffer.allocUnsafe(PREFIX_BYTES);
    prefix[0] = 0;
    prefix.writeUInt32BE(sizeBytes, 1);
    const parts = sizeBytes > MAX_JOINED_BYTES ? [prefix, ...body] : [Buffer.concat([prefix, ...body])];
    return new Promise((resolve) => {
      // A write to a cancelled call may never call back.
      this.wakeSender = resolve;
      const written = (): void => {
        this.giveBack(sizeBytes);
        resolve();
      };
      stream.cork();
      for (const [index, part] of parts.entries()) {
        stream.write(part, index === parts.length - 1 ? written : undefined);
      }
      stream.uncork();
    });
  }

  /** Sends the status after what was sent so far. Only the first call counts. */
  end(error?: StatusError): void {
    if (this.isEnded) return;
    this.isEnded = true;
    clearTimeout(this.timer);
    this.wakeReceiver?.();
    const { stream } = this;
    // A client may keep its half open for as long as it likes.
    this.received.length = 0;
    this.splitter = new MessageSplitter();
    this.giveBackRequest(this.requestBytes);
    this.memory.unwatch(stream);
    // A stream that is not read to its end never closes.
    stream.resume();
    if (stream.closed || stream.destroyed) return;
    const trailers = statusTrailers(error);
    if (!stream.headersSent) return stream.respond({ ...RESPONSE_HEADERS, ...trailers }, { endStream: true });
    stream.once('wantTrailers', () => {
      if (!stream.closed && !stream.destroyed) stream.sendTrailers(trailers);
    });
    stream.end();
  }

  private take(chunk: Buffer): void {
    if (this.isEnded || this.inputEnd) return;
    try {
      // While a message waits for the handler, HTTP/2's window holds the client back.
      if (this.received.length > 0) {
        this.stream.pause();
        this.memory.watch(this.stream, (error) => this.fail(error));
      }
      this.holdRequest(chunk.length);
      for (const message of this.splitter.split(chunk)) this.received.push(message);
      if (this.received.length > 0) this.wakeReceiver?.();
    } catch (cause) {
      this.endInput(StatusError.from(cause));
    }
  }

  private holdRequest(bytes: number): void {
    this.hold(bytes);
    this.requestBytes += bytes;
  }

  private giveBackRequest(bytes: number): void {
    this.requestBytes -= bytes;
    this.giveBack(bytes);
  }

  private giveBack(bytes: number): void {
    if (this.isClosed) return;
    this.memory.giveBack(bytes);
    this.heldBytes -= bytes;
  }

  private endInput(reason: 'half-closed' | StatusError): void {
    this.inputEnd ??= reason;
    this.wakeReceiver?.();
  }

  private abort(isLate: boolean): void {
    const reason = isLate
      ? deadlineExceeded("the caller's deadline has passed")
      : cancelled('the call was cancelled');
    this.fail(reason);
  }

  private fail(reason: StatusError): void {
    this.end(reason);
    this.controller.abort(reason);
    this.wakeSender?.();
  }

  private async expand(bytes: Buffer): Promise<Buffer> {
    if (this.encoding !== 'gzip' && this.encoding !== 'deflate') {
      const reason = `a message is compressed, but its grpc-encoding is ${quote(this.encoding)}; use gzip or deflate`;
      throw new StatusError(Code.UNIMPLEMENTED, reason);
    }
    this.signal.throwIfAborted();
    const plain = await promisify(unzip)(bytes, { maxOutputLength: MAX_MESSAGE_BYTES }).catch(
      (cause: unknown) => {
        if (cause instanceof RangeError) throw messageTooLarge();
        throw invalidArgument(`a message is not valid ${this.encoding}`, { cause });
      },
    );
    this.holdRequest(plain.length);
    this.takenBytes += plain.length;
    return plain;
  }
}
