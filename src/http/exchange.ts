import { once } from 'node:events';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { cancelled, quote } from '../base/status-error.js';
import { Asked } from '../cache/asked.js';
import type { CacheRequest } from '../cache/request-observer.js';
import type { Route } from '../cache/route.js';
import { type Call, type Headers, ownCall } from '../reapi/call.js';
import { noteSpentBuffers } from '../reapi/spent-buffers.js';
import { Zstd } from '../reapi/zstd.js';
import { HttpError } from './http-error.js';

export const BYTES_TYPE = 'application/octet-stream';
export const JSON_TYPE = 'application/json';

/** A request's content, decompressed. */
export interface Body {
  /** Unknown for a plain body that is sent in chunks. */
  readonly sizeBytes: number | undefined;
  readonly chunks: AsyncIterable<Uint8Array>;
}

function textHeadersOf({ headersDistinct }: IncomingMessage): Headers {
  const entries = Object.entries(headersDistinct).filter(([name]) => !name.endsWith('-bin'));
  return new Map(entries.map(([name, values]) => [name, values ?? []]));
}

/** One request and its response. */
export class Exchange {
  readonly method: string;
  /** Carries none of the request's headers: its credentials are for clientd, and must reach no cluster. */
  readonly call: Call;

  constructor(
    readonly request: IncomingMessage,
    private readonly response: ServerResponse,
  ) {
    this.method = request.method ?? '';
    const abandoned = new AbortController();
    this.call = ownCall(abandoned.signal);
    const { socket } = request;
    const leave = (): void => {
      socket.off('close', leave);
      if (!response.writableFinished) abandoned.abort(cancelled('the client has gone'));
    };
    response.once('close', leave);
    // A response that waits behind another on its connection hears of no close.
    if (!response.socket) socket.setMaxListeners(0).once('close', leave);
    // Stored bytes are anybody's, and must never run as a page of this origin.
    response.setHeader('x-content-type-options', 'nosniff');
  }

  /** Starts a request that observers will hear of. Only they see its headers. */
  ask(route: Route, kind: CacheRequest['kind']): Asked {
    const { request, call, method } = this;
    let headers: Headers | undefined;
    const shown = {
      signal: call.signal,
      get headers(): Headers {
        return (headers ??= textHeadersOf(request));
      },
    };
    const verb = method === 'PUT' ? 'put' : method === 'GET' ? 'get' : 'contains';
    return new Asked(route, call, kind, verb, shown);
  }

  get isRead(): boolean {
    return this.method === 'GET' || this.method === 'HEAD';
  }

  /** Whether a header lists `value`, and does not give it a weight of zero. */
  lists(header: 'accept' | 'accept-encoding' | 'content-type', value: string): boolean {
    return (this.request.headers[header] ?? '').split(',').some((item) => {
      const [name, ...parameters] = item.split(';').map((part) => part.trim().toLowerCase());
      return name === value && !parameters.some((parameter) => /^q=0(\.0*)?$/.test(parameter));
    });
  }

  body(): Body {
    const encoding = this.request.headers['content-encoding']?.toLowerCase() ?? 'identity';
    const plainBytes = this.sizeIn('X-Digest-SizeBytes');
    if (encoding === 'zstd') {
      if (plainBytes === undefined)
        throw new HttpError(400, 'a zstd body needs the header X-Digest-SizeBytes');
      return { sizeBytes: plainBytes, chunks: Zstd.named(encoding).decompress(this.received(), plainBytes) };
    }
    if (encoding !== 'identity') {
      throw new HttpError(400, `the Content-Encoding ${quote(encoding)} is not supported; use zstd or none`);
    }
    const sentBytes = this.sizeIn('Content-Length');
    if (sentBytes !== undefined && plainBytes !== undefined && sentBytes !== plainBytes) {
      throw new HttpError(400, `the body has ${sentBytes} bytes, but X-Digest-SizeBytes says ${plainBytes}`);
    }
    return { sizeBytes: sentBytes ?? plainBytes, chunks: this.received() };
  }

  send(status: number, content: Uint8Array | string = '', headers: OutgoingHttpHeaders = {}): void {
    this.response.writeHead(status, {
      'content-type': 'text/plain; charset=utf-8',
      'content-length': Buffer.byteLength(content),
      ...headers,
    });
    this.response.end(content);
    // A client that is still sending reads the answer only once it has finished.
    this.request.resume();
  }

  /** The answer to a HEAD. */
  sendSize(sizeBytes: number): void {
    this.send(200, '', { 'content-type': BYTES_TYPE, 'content-length': sizeBytes });
  }

  /** The status waits for the first chunk, so that a failure until then can still have its own. */
  async stream(sizeBytes: number, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    const { response } = this;
    const zstd = this.lists('accept-encoding', 'zstd') ? Zstd.available() : undefined;
    const start = (): void => {
      if (response.headersSent) return;
      const framing = zstd ? { 'content-encoding': 'zstd' } : { 'content-length': sizeBytes };
      response.writeHead(200, { 'content-type': BYTES_TYPE, vary: 'Accept-Encoding', ...framing });
    };
    for await (const chunk of zstd?.compress(chunks) ?? chunks) {
      start();
      if (!response.write(chunk)) await once(response, 'drain', { signal: this.call.signal });
    }
    start();
    response.end();
  }

  /** Once a body has begun, only a broken connection can tell the client not to trust it. */
  fail({ status, message, headers }: HttpError): void {
    if (this.response.headersSent) this.response.destroy();
    else this.send(status, `${message}\n`, headers);
  }

  private async *received(): AsyncIterable<Uint8Array> {
    // Destroying the request would take the connection, and so the answer, with it.
    for await (const chunk of this.request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      noteSpentBuffers(chunk.length);
      yield chunk;
    }
  }

  private sizeIn(header: string): number | undefined {
    const text = this.request.headers[header.toLowerCase()]?.toString();
    if (text === undefined) return undefined;
    if (!/^\d{1,15}$/.test(text)) throw new HttpError(400, `${header}: ${quote(text)} is not a size`);
    return Number(text);
  }
}
