import { createServer as createHttp2Server } from 'node:http2';
import { type Server as Listener, type Socket, createServer } from 'node:net';
import { basename } from 'node:path';
import type { Duplex } from 'node:stream';
import { untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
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
import { Dispatcher } from './dispatcher.js';
import { serveExecution } from './execution-service.js';
import {
  CONNECTION_WINDOW_BYTES,
  LOAD_LIMITS,
  type LoadLimits,
  MAX_CALLS_PER_CONNECTION,
  STREAM_WINDOW_BYTES,
} from './limits.js';
import { listenOnPrivateSocket } from './private-socket.js';
import { serveRelayed } from './relayed-services.js';
import { TcpGate, type TcpGateOptions } from './tcp-gate.js';

/** How long `close` waits for cancelled calls to let go of what they use. */
const CLOSE_GRACE_MS = 2000;

export interface GrpcServerOptions {
  readonly routes: Routes;
  readonly outputs: Outputs;
  readonly admin?: Administration;
  readonly limits?: LoadLimits;
  readonly log: Log;
}

/** Every gRPC service of the daemon. It accepts connections itself, and hands them to node:http2. */
export class GrpcServer {
  private readonly server = createHttp2Server({
    settings: { initialWindowSize: STREAM_WINDOW_BYTES, maxConcurrentStreams: MAX_CALLS_PER_CONNECTION },
    // Flow control bounds a connection's memory. At this limit Node would refuse calls instead of slowing them.
    maxSessionMemory: Number.MAX_SAFE_INTEGER,
    // A status's details can be long.
    maxSendHeaderBlockLength: Number.MAX_SAFE_INTEGER,
  });
  private readonly dispatcher: Dispatcher;
  private readonly log: Log;
  private readonly listeners: Listener[] = [];
  private readonly connections = new Set<Socket>();
  private readonly socketNames = new Set<string>();
  private readonly gates: TcpGate[] = [];
  private closing: Promise<void> | undefined;

  constructor({ routes, outputs, admin, limits = LOAD_LIMITS, log }: GrpcServerOptions) {
    this.log = log;
    this.dispatcher = new Dispatcher((authority) => hostOf(authority, this.socketNames), limits, log);
    this.server.on('session', (session) => session.setLocalWindowSize(CONNECTION_WINDOW_BYTES));
    this.server.on('stream', (stream, headers) => this.dispatcher.dispatch(stream, headers));

    serveCapabilities(this.dispatcher, routes);
    serveCas(this.dispatcher, routes);
    serveChunks(this.dispatcher, routes);
    serveByteStream(this.dispatcher, routes, limits.uploads);
    serveActionCache(this.dispatcher, routes);
    serveExecution(this.dispatcher, routes);
    if (admin) serveAdmin(this.dispatcher, admin);
    serveRelayed(this.dispatcher, routes.relay);
    serveBazelOutputService(this.dispatcher, outputs);
  }

  /** Replaces a socket that is already at `path`, so the caller must hold the daemon's lock. */
  async listenOnSocket(path: string): Promise<void> {
    const listener = createServer((socket) => this.accept(socket, new AuthorityShim(socket)));
    this.listeners.push(listener);
    this.socketNames.add(basename(path));
    await listenOnPrivateSocket(listener, path);
    listener.on('error', (error) => this.log.error(`accepting a connection on ${path}: ${error.message}`));
  }

  /** Gives the URL that it listens at. A TCP client's `:authority` is legal, so it needs no shim. */
  listenOnTcp(address: ListenAddress, isOwner: TcpGateOptions['isOwner']): Promise<string> {
    const gate = new TcpGate({ isOwner, admit: (socket) => this.accept(socket, socket), log: this.log });
    this.gates.push(gate);
    return gate.listen(address);
  }

  /** Removes the socket and cancels the running calls. Their clients see UNAVAILABLE, which they retry. */
  close(): Promise<void> {
    return (this.closing ??= this.stop());
  }

  /** Serves a connection, of any transport, whose peer is trusted as the owner. */
  private accept(socket: Socket, stream: Duplex): void {
    this.connections.add(socket);
    socket.once('close', () => this.connections.delete(socket));
    this.server.emit('connection', stream);
  }

  private async stop(): Promise<void> {
    // Closing a listener unlinks its socket.
    const closed = this.listeners.map((listener) => new Promise((resolve) => listener.close(resolve)));
    for (const gate of this.gates) gate.close();
    for (const socket of this.connections) socket.destroy();
    await Promise.all(closed);

    const grace = new AbortController();
    const timer = setTimeout(() => grace.abort(), CLOSE_GRACE_MS);
    try {
      await untilAborted(this.dispatcher.idle(), grace.signal);
    } catch {
      this.log.warn(`some gRPC calls still ran ${CLOSE_GRACE_MS} ms after they were cancelled`);
    } finally {
      clearTimeout(timer);
    }
  }
}
