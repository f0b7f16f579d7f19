import { STATUS_CODES, createServer } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Caller } from '../access/caller.js';
import type { Gate } from '../access/gate.js';
import { type Clock, untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { ByHash } from '../cache/keyed/by-hash.js';
import type { OpaqueEntries } from '../cache/keyed/opaque-entries.js';
import type { Spool } from '../cache/keyed/spool.js';
import type { Route, Routes } from '../cache/route.js';
import type { ListenAddress } from '../config/config.js';
import type { BlobStore } from '../store/blob-store.js';
import { CasResource } from './cas-resource.js';
import { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';
import { OpaqueResource } from './opaque-resource.js';
import { ResultResource } from './result-resource.js';
import { sendStatus } from './status-page.js';
import { type Target, segmentsOf, targetOf } from './target.js';

const MAX_REQUESTS = 2048;
/** Of a connection on which no byte moves, within a request or between two. */
const IDLE_TIMEOUT_MS = 5 * 60_000;
const HEADERS_TIMEOUT_MS = 60_000;
const CLOSE_GRACE_MS = 2000;
const WARN_EVERY_MS = 10_000;
/** No entry of the cache may take these names, whether or not a page has them. */
const RESERVED_PATHS = new Set(['/favicon.ico']);
const READING_METHODS = new Set(['GET', 'HEAD', 'PROPFIND']);

/** Answers a GET or HEAD of one path. */
type Page = (exchange: Exchange, caller: Caller) => Promise<void> | void;

/** Gives the page `/metrics`. */
export type Scrape = () => Promise<{ readonly text: string; readonly contentType: string }>;

export interface HttpServerOptions {
  readonly scrape: Scrape;
  readonly gate: Gate;
  readonly byHash: ByHash;
  readonly entries: OpaqueEntries;
  readonly spool: Spool;
  readonly store: BlobStore;
  readonly clock: Clock;
  readonly log: Log;
}

/** The HTTP cache and the pages. The gate accepts its connections, and says who each request is from. */
export class HttpServer {
  // A large blob may take any time, so only silence ends a request.
  private readonly server = createServer({
    requestTimeout: 0,
    headersTimeout: HEADERS_TIMEOUT_MS,
    keepAliveTimeout: IDLE_TIMEOUT_MS,
  });
  private readonly pages: ReadonlyMap<string, Page>;
  private readonly cas: CasResource;
  private readonly results: ResultResource;
  private readonly opaque: OpaqueResource;
  private readonly running = new Set<Promise<void>>();
  private lastWarningMs = -Infinity;

  constructor(private readonly options: HttpServerOptions) {
    const { byHash, entries, spool, store, scrape, clock } = options;
    this.pages = new Map<string, Page>([
      ['/status', (exchange) => sendStatus(exchange, store, clock)],
      ['/metrics', (exchange) => sendMetrics(exchange, scrape)],
    ]);
    this.cas = new CasResource(byHash, spool);
    this.results = new ResultResource(byHash, spool);
    this.opaque = new OpaqueResource(entries);
    this.server.timeout = IDLE_TIMEOUT_MS;
    this.server.on('request', (request, response) => this.start(new Exchange(request, response)));
    this.server.on('clientError', refuseMalformed);
    // This starts the timer that ends a request whose headers never do.
    this.server.emit('listening');
  }

  /** Gives the URL that it listens at. */
  listen(address: ListenAddress): Promise<string> {
    return this.options.gate.listen(address, 'http', (socket) => this.server.emit('connection', socket));
  }

  /** Cancels the running requests. */
  async close(): Promise<void> {
    this.server.close();
    this.server.closeAllConnections();
    await untilAborted(Promise.all(this.running), AbortSignal.timeout(CLOSE_GRACE_MS)).catch(() => {
      this.options.log.warn(`some HTTP requests still ran ${CLOSE_GRACE_MS} ms after they were cancelled`);
    });
  }

  private start(exchange: Exchange): void {
    if (this.running.size >= MAX_REQUESTS) {
      return exchange.fail(new HttpError(503, `${MAX_REQUESTS} requests are under way; try again`));
    }
    const work = this.serve(exchange)
      .catch((cause: unknown) => this.report(exchange, cause))
      .finally(() => this.running.delete(work));
    this.running.add(work);
  }

  private async serve(exchange: Exchange): Promise<void> {
    const caller = await this.options.gate.httpCallerOf(exchange.request).catch((cause: unknown) => {
      throw HttpError.ofRefusal(cause);
    });
    const segments = segmentsOf(exchange.request.url ?? '');
    const path = `/${segments.join('/')}`;
    const page = this.pages.get(path);
    if (page || RESERVED_PATHS.has(path)) {
      if (!exchange.isRead) throw HttpError.notAllowed(exchange.method, 'GET, HEAD');
      if (!page) throw new HttpError(404, `there is no page ${path}`);
      return page(exchange, caller);
    }
    if (!caller.mayWrite && !READING_METHODS.has(exchange.method)) {
      throw new HttpError(403, 'this user may only read');
    }
    const target = targetOf(segments);
    const route = routeOf(caller.routes, target);
    if (target.kind === 'opaque') return this.opaque.serve(exchange, route, target.name);
    return (target.kind === 'cas' ? this.cas : this.results).serve(exchange, route, target.hash);
  }

  private report(exchange: Exchange, cause: unknown): void {
    if (exchange.call.signal.aborted || exchange.request.socket.destroyed) return;
    const error = HttpError.ofFailure(cause, exchange.method === 'PUT');
    const { clock, log } = this.options;
    if (error.status >= 500 && clock.nowMs() - this.lastWarningMs > WARN_EVERY_MS) {
      this.lastWarningMs = clock.nowMs();
      log.warn({ method: exchange.method, status: error.status }, `an HTTP request failed: ${error.message}`);
    }
    exchange.fail(error);
  }
}

async function sendMetrics(exchange: Exchange, scrape: Scrape): Promise<void> {
  const { text, contentType } = await scrape();
  exchange.send(200, text, { 'content-type': contentType });
}

/** The folders of an opaque entry are its client's choice, and need not name a route. */
function routeOf(routes: Routes, { kind, instance }: Target): Route {
  try {
    return kind === 'opaque' ? (routes.find(instance) ?? routes.resolve('')) : routes.resolve(instance);
  } catch (cause) {
    throw HttpError.ofRefusal(cause);
  }
}

/** Node's own answer gives no cause. */
function refuseMalformed(error: NodeJS.ErrnoException, socket: Duplex): void {
  // A response may be half sent, and an answer in its midst would pass for its content.
  const { _httpMessage: response } = socket as { _httpMessage?: { headersSent: boolean } };
  if (!socket.writable || response?.headersSent) return void socket.destroy();
  const isShort = error.code === 'HPE_INVALID_EOF_STATE';
  const text = `${isShort ? 'the request ended before its body was whole' : error.message}\n`;
  const head = [
    `HTTP/1.1 400 ${STATUS_CODES[400]}`,
    'Connection: close',
    'Content-Type: text/plain; charset=utf-8',
    `Content-Length: ${Buffer.byteLength(text)}`,
  ];
  socket.end(`${head.join('\r\n')}\r\n\r\n${text}`, () => socket.destroy());
}
