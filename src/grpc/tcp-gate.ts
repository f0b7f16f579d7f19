import { createServer as createHttp2Server } from 'node:http2';
import { type AddressInfo, type Socket, createServer } from 'node:net';
import { once } from 'node:events';
import type { Log } from '../base/log.js';
import { Code, StatusError, errnoOf, failedPrecondition } from '../base/status-error.js';
import type { ListenAddress } from '../config/config.js';

/** Connections whose peer is unknown or refused. Past this, new ones are dropped. */
const MAX_UNTRUSTED = 256;
const REFUSED_FOR_MS = 5000;
const WARN_EVERY_MS = 60_000;
const REFUSAL = 'this clientd serves only the user who runs it';

export interface TcpGateOptions {
  /** Whether the peer is a program of the daemon's own user, on this machine. */
  readonly isOwner: (socket: Socket) => Promise<boolean>;
  readonly admit: (socket: Socket) => void;
  readonly log: Log;
}

/** Decides who gets in over TCP. Anyone else is told why, and nothing that they send reaches a service. */
export class TcpGate {
  private readonly listener = createServer(
    { pauseOnConnect: true, noDelay: true },
    (socket) => void this.examine(socket),
  );
  private readonly untrusted = new Set<Socket>();
  private readonly refuser = createHttp2Server({
    settings: { maxConcurrentStreams: 16 },
    maxSessionMemory: 1,
  });
  private lastWarningMs = -Infinity;

  constructor(private readonly options: TcpGateOptions) {
    this.refuser.on('stream', (stream) => {
      const status = { 'grpc-status': Code.UNAUTHENTICATED, 'grpc-message': encodeURI(REFUSAL) };
      stream.on('error', () => {}).resume();
      if (stream.closed || stream.destroyed) return;
      stream.respond({ ':status': 200, 'content-type': 'application/grpc', ...status }, { endStream: true });
    });
  }

  /** Gives the address as a URL, with the port that the system chose for port 0. */
  async listen({ host, port }: ListenAddress): Promise<string> {
    const { listener } = this;
    const name = host.includes(':') ? `[${host}]` : host;
    try {
      await once(listener.listen(port, host), 'listening');
    } catch (error) {
      const reason =
        errnoOf(error) === 'EADDRINUSE' ? 'another program uses it' : StatusError.from(error).message;
      throw failedPrecondition(`cannot listen on ${name}:${port} (grpc.listen): ${reason}`);
    }
    listener.on('error', (error) => this.options.log.error(`accepting a TCP connection: ${error.message}`));
    return `grpc://${name}:${(listener.address() as AddressInfo).port}`;
  }

  /** Connections that were admitted are their taker's to end. */
  close(): void {
    this.listener.close();
    for (const socket of this.untrusted) socket.destroy();
  }

  private async examine(socket: Socket): Promise<void> {
    if (this.untrusted.size >= MAX_UNTRUSTED) return void socket.destroy();
    this.untrusted.add(socket);
    socket.on('error', () => socket.destroy()).once('close', () => this.untrusted.delete(socket));
    const isOwner = await this.options.isOwner(socket);
    if (socket.destroyed) return;
    if (isOwner) {
      this.untrusted.delete(socket);
      this.options.admit(socket);
    } else {
      this.refuse(socket);
    }
    // node:http2 has taken over the reading, but does not start it on a paused socket.
    socket.resume();
  }

  private refuse(socket: Socket): void {
    if (performance.now() - this.lastWarningMs > WARN_EVERY_MS) {
      this.lastWarningMs = performance.now();
      this.options.log.warn("refused a TCP connection that is not known to be this user's");
    }
    const timer = setTimeout(() => socket.destroy(), REFUSED_FOR_MS);
    socket.once('close', () => clearTimeout(timer));
    this.refuser.emit('connection', socket);
  }
}
