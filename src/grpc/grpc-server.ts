import {
  type Http2Server,
  type IncomingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
  type Settings,
  createServer as createHttp2Server,
} from 'node:http2';
import { type Server as Listener, type Socket, createServer } from 'node:net';
import { basename } from 'node:path';
import type { Duplex } from 'node:stream';
import type { Caller } from '../access/caller.js';
import type { Gate, Peer } from '../access/gate.js';
import { untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { ListenAddress } from '../config/config.js';
import { serveActionCache } from './action-cache-service.js';
import { type Administration, serveAdmin } from './admin-service.js';
import { AuthorityShim } from './authority-shim.js';
import { hostOf } from './authority.js';
import { type Outputs, serveBazelOutputService } from './bazel-output-service.js';
import { serveByteStream } from './byte-stream-service.js';
import { serveCapabilities } from './capabilities-service.js';
import { serveCas } from './cas-service.js';
import { serveChunks } from './chunk-service.js';
import { Dispatcher, type Service } from './dispatcher.js';
import { serveExecution } from './execution-service.js';
import { statusTrailers } from './grpc-status.js';
import { guestServices } from './guest-services.js';
import {
  CONNECTION_WINDOW_BYTES,
  LOAD_LIMITS,
  type LoadLimits,
  MAX_CALLS_PER_CONNECTION,
  STREAM_WINDOW_BYTES,
} from './limits.js';
import { listenOnPrivateSocket } from './private-socket.js';
import { serveRelayed } from './relayed-services.js';

/** How long `close` waits for cancelled calls to let go of what they use. */
const CLOSE_GRACE_MS = 2000;
/** These bound what a peer can make us hold before it has shown who it is. */
const GUEST_SETTINGS = { maxConcurrentStreams: 128, maxHeaderListSize: 16 * 1024 };

export interface GrpcServerOptions {
  readonly routes: Routes;
  readonly outputs: Outputs;
  readonly admin?: Administration;
  /** More that only the owner may call. */
  readonly services?: readonly Service[];
  readonly limits?: LoadLimits;
  readonly log: Log;
}

function http2Server(settings: Settings): Http2Server {
  return createHttp2Server({
    settings: { initialWindowSize: STREAM_WINDOW_BYTES, ...settings },
    // Flow control bounds a connection's memory. At this limit Node would refuse calls instead of slowing them.
    maxSessionMemory: Number.MAX_SAFE_INTEGER,
    // A status's details can be long.
    maxSendHeaderBlockLength: Number.MAX_SAFE_INTEGER,
  });
}

/** Every gRPC service of the daemon. It accepts connections itself, and hands them to node:http2. */
export class GrpcServer {
  private readonly server = http2Server({ maxConcurrentStreams: MAX_CALLS_PER_CONNECTION });
  private readonly guestServer = http2Server(GUEST_SETTINGS);
  private readonly guestDispatchers = new Map<Routes, Dispatcher>();
  private readonly limits: LoadLimits;
  private readonly dispatcher: Dispatcher;
  private readonly log: Log;
  private readonly listeners: Listener[] = [];
  private readonly connections = new Set<Socket>();
  private readonly socketNames = new Set<string>();
  private closing: Promise<void> | undefined;

  constructor({ routes, outputs, admin, services = [], limits = LOAD_LIMITS, log }: GrpcServerOptions) {
    this.log = log;
    this.dispatcher = new Dispatcher((authority) => hostOf(authority, this.socketNames), limits, log);
    this.limits = limits;

    serveCapabilities(this.dispatcher, routes);
    serveCas(this.dispatcher, routes);
    serveChunks(this.dispatcher, routes);
    serveByteStream(this.dispatcher, routes, limits.uploads);
    serveActionCache(this.dispatcher, routes);
    serveExecution(this.dispatcher, routes);
    if (admin) serveAdmin(this.dispatcher, admin);
    for (const serve of services) serve(this.dispatcher);
    if (routes.relay) serveRelayed(this.dispatcher, routes.relay);
    serveBazelOutputService(this.dispatcher, outputs);
  }

  /** Replaces a socket that is already at `path`, so the caller must hold the daemon's lock. */
  async listenOnSocket(path: string): Promise<void> {
    const listener = createServer((socket) =>
      this.accept(this.server, socket, new AuthorityShim(socket), (session) => this.serveOwner(session)),
    );
    this.listeners.push(listener);
    this.socketNames.add(basename(path));
    await listenOnPrivateSocket(listener, path);
    listener.on('error', (error) => this.log.error(`accepting a connection on ${path}: ${error.message}`));
  }

  /** Gives the URL that it listens at. A TCP client's `:authority` is legal, so it needs no shim. */
  listenOnTcp(address: ListenAddress, gate: Gate): Promise<string> {
    return gate.listen(address, 'grpc', (socket, peer) => {
      const server = peer.isOwner ? this.server : this.guestServer;
      this.accept(server, socket, socket, (session) => {
        let isWide = false;
        session.on('stream', (stream, headers) => {
          void this.admit(gate, peer, stream, headers).then((isAdmitted) => {
            if (!isAdmitted || isWide || session.destroyed) return;
            isWide = true;
            session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
          });
        });
      });
    });
  }

  /** Removes the socket and cancels the running calls. Their clients see UNAVAILABLE, which they retry. */
  close(): Promise<void> {
    return (this.closing ??= this.stop());
  }

  private accept(
    server: Http2Server,
    socket: Socket,
    stream: Duplex,
    onSession: (session: ServerHttp2Session) => void,
  ): void {
    this.connections.add(socket);
    socket.once('close', () => this.connections.delete(socket));
    // The session is made at once, or never if TLS agreed on no protocol. The next one is another peer's.
    server.on('session', onSession).emit('connection', stream);
    server.off('session', onSession);
  }

  private serveOwner(session: ServerHttp2Session): void {
    session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
    session.on('stream', (stream, headers) => this.dispatcher.dispatch(stream, headers));
  }

  /** Each call is judged by itself, so that a removed user is out without a new connection. */
  private async admit(
    gate: Gate,
    peer: Peer,
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
  ): Promise<boolean> {
    stream.on('error', () => {});
    try {
      this.dispatcherOf(await gate.callerOf(peer, headers)).dispatch(stream, headers);
      return true;
    } catch (error) {
      if (stream.closed || stream.destroyed) return false;
      const status = statusTrailers(StatusError.from(error));
      stream
        .resume()
        .respond({ ':status': 200, 'content-type': 'application/grpc', ...status }, { endStream: true });
      return false;
    }
  }

  private dispatcherOf({ isOwner, routes }: Caller): Dispatcher {
    if (isOwner) return this.dispatcher;
    const dispatcher = this.guestDispatchers.get(routes) ?? guestServices(routes, this.limits, this.log);
    this.guestDispatchers.set(routes, dispatcher);
    return dispatcher;
  }

  private async stop(): Promise<void> {
    // Closing a listener unlinks its socket.
    const closed = this.listeners.map((listener) => new Promise((resolve) => listener.close(resolve)));
    for (const socket of this.connections) socket.destroy();
    await Promise.all(closed);

    const grace = new AbortController();
    const timer = setTimeout(() => grace.abort(), CLOSE_GRACE_MS);
    try {
      const dispatchers = [this.dispatcher, ...this.guestDispatchers.values()];
      await untilAborted(Promise.all(dispatchers.map((each) => each.idle())), grace.signal);
    } catch {
      this.log.warn(`some gRPC calls still ran ${CLOSE_GRACE_MS} ms after they were cancelled`);
    } finally {
      clearTimeout(timer);
    }
  }
}
