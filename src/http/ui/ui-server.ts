import { type IncomingMessage, createServer } from 'node:http';
import { Gate, type GateOptions } from '../../access/gate.js';
import { hostNameOf } from '../../access/web-origin.js';
import { untilAborted } from '../../base/clock.js';
import { StatusError, invalidArgument } from '../../base/status-error.js';
import { BlobSource } from '../../insight/browse/blob-source.js';
import { Whereabouts } from '../../insight/browse/whereabouts.js';
import type { Call } from '../../reapi/call.js';
import type { BlobStore } from '../../store/blob-store.js';
import { Exchange } from '../exchange.js';
import { HttpError } from '../http-error.js';
import { ASSETS } from './assets.js';
import { THEMES, layout } from './layout.js';
import { withQuery } from './links.js';
import { PageCalls } from './page-calls.js';
import type { Sources } from './page.js';
import { answerFor } from './site.js';

const ADDRESS = '127.0.0.1';
/** With any port, since the page may be reached through `ssh -L`. */
const OWN_NAMES = new Set([ADDRESS, 'localhost', '::1']);
/** The page has no guests, whatever the config shares. */
const NO_SHARING = { namespaces: [], readOnlyUsers: [], anonymous: 'none', hosts: [] } as const;
/** A page may hold a whole build's actions in memory. */
const MAX_REQUESTS = 16;
const IDLE_TIMEOUT_MS = 2 * 60_000;
const CLOSE_GRACE_MS = 2000;
const THEME_COOKIE = 'clientd-theme';
const YEAR_SECONDS = 365 * 24 * 60 * 60;
const HEADERS = new Map([
  [
    'content-security-policy',
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
  ],
  ['x-frame-options', 'DENY'],
  ['cross-origin-opener-policy', 'same-origin'],
  ['cross-origin-resource-policy', 'same-origin'],
  ['referrer-policy', 'no-referrer'],
  ['cache-control', 'no-store'],
]);

export type UiOptions = Pick<Sources, 'records' | 'explanations' | 'traffic'> &
  Omit<GateOptions, 'sharing'> & {
    readonly store: Pick<BlobStore, 'contains'>;
    readonly mountPath: string | undefined;
  };

/** Serves the page on a loopback port, to the daemon's own user alone. */
export class UiServer {
  url = '';
  port = 0;
  private readonly server = createServer();
  private readonly sources: Sources;
  private readonly running = new Set<Promise<void>>();

  private constructor(
    private readonly gate: Gate,
    { records, explanations, traffic, routes, store, mountPath, clock }: UiOptions,
  ) {
    const blobs = new BlobSource(routes, store);
    const whereabouts = new Whereabouts(routes, mountPath);
    this.sources = { records, explanations, traffic, routes, blobs, whereabouts, clock };
    this.server.timeout = IDLE_TIMEOUT_MS;
    this.server.on('request', (request, response) => {
      response.setHeaders(HEADERS);
      this.start(new Exchange(request, response));
    });
    // This starts the timer that ends a request whose headers never do.
    this.server.emit('listening');
  }

  /** On any free port, for zero. */
  static async listen(port: number, options: UiOptions): Promise<UiServer> {
    if (port > 65_535) throw invalidArgument(`${port} is not a port`);
    const ui = new UiServer(await Gate.open({ ...options, sharing: NO_SHARING }), options);
    try {
      const origin = await ui.gate.listen({ host: ADDRESS, port }, 'http', (socket) =>
        ui.server.emit('connection', socket),
      );
      ui.url = `${origin}/`;
      ui.port = Number(origin.split(':').at(-1));
      return ui;
    } catch (cause) {
      await ui.close();
      // The gate blames a config key, but this port came from the command line.
      const { code, message } = StatusError.from(cause);
      throw new StatusError(code, message.replace('http.listen', '--port'), { cause });
    }
  }

  /** Cancels the running requests. */
  async close(): Promise<void> {
    this.gate.close();
    this.server.close();
    await untilAborted(Promise.all(this.running), AbortSignal.timeout(CLOSE_GRACE_MS)).catch(() => undefined);
  }

  private start(exchange: Exchange): void {
    const work = this.serve(exchange)
      .catch((cause: unknown) => exchange.fail(HttpError.ofFailure(cause, false)))
      .finally(() => this.running.delete(work));
    this.running.add(work);
  }

  private async admit(request: IncomingMessage): Promise<void> {
    // A page elsewhere can point its own name at this address, and would then be of our origin.
    if (!OWN_NAMES.has(hostNameOf(request.headers.host) ?? '')) {
      throw new HttpError(403, `the page is served only as ${ADDRESS} or localhost`);
    }
    // Never 401: no password would help.
    await this.gate.httpCallerOf(request).catch((cause: unknown) => {
      throw new HttpError(403, StatusError.from(cause).message);
    });
  }

  private async serve(exchange: Exchange): Promise<void> {
    const { request } = exchange;
    await this.admit(request);
    if (!exchange.isRead) throw HttpError.notAllowed(exchange.method, 'GET, HEAD');
    const origin = `http://${request.headers.host}`;
    const address = origin + request.url;
    if (!request.url?.startsWith('/') || !URL.canParse(address))
      throw new HttpError(400, 'this is not a path');
    const { pathname, searchParams: query } = new URL(address);

    const asset = ASSETS.get(pathname);
    if (asset) return exchange.send(200, asset.text, { 'content-type': `${asset.type}; charset=utf-8` });
    const chosen = THEMES.find((theme) => theme === query.get('theme'));
    if (chosen) {
      // Unlike a page's own storage, a cookie outlasts a change of port.
      return exchange.send(303, '', {
        'set-cookie': `${THEME_COOKIE}=${chosen}; Path=/; Max-Age=${YEAR_SECONDS}; SameSite=Strict; HttpOnly`,
        location: origin + pathname + withQuery(query, { theme: undefined }),
      });
    }
    if (this.running.size > MAX_REQUESTS) throw new HttpError(503, 'too many pages are loading; try again');
    await this.sendPage(exchange, pathname, query);
  }

  private async sendPage(exchange: Exchange, path: string, query: URLSearchParams): Promise<void> {
    const calls = new PageCalls(exchange.call.signal);
    const callFor = (timeoutMs: number): Call => calls.start(timeoutMs);
    const answer = await answerFor(path, { ...this.sources, query, callFor }).finally(() => calls.end());
    if (typeof answer === 'string') return exchange.send(303, '', { location: answer });

    const cookies = exchange.request.headers.cookie?.split(/; */) ?? [];
    const theme = THEMES.find((each) => cookies.includes(`${THEME_COOKIE}=${each}`)) ?? 'auto';
    const { markup } = layout(answer, theme, query);
    exchange.send(answer.status ?? 200, markup, { 'content-type': 'text/html; charset=utf-8' });
  }
}
