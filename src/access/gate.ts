import { once } from 'node:events';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { type AddressInfo, type Server, type Socket, createServer } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import {
  Code,
  StatusError,
  errnoOf,
  failedPrecondition,
  quote,
  unauthenticated,
} from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import type { ListenAddress, SharingConfig } from '../config/config.js';
import { isLoopbackAddress } from '../config/listen-address.js';
import type { Caller } from './caller.js';
import { Passwords } from './passwords.js';
import { type Protocol, ServerTls } from './server-tls.js';
import { hostNameOf, isFixedName, refuseOtherOrigins } from './web-origin.js';

/** Connections on which nobody has been let in yet. Past this, the oldest is dropped. */
const MAX_STRANGERS = 256;
const STRANGER_FOR_MS = 10_000;
const MAX_GUEST_CONNECTIONS = 4096;
const KEEPALIVE_MS = 60_000;
const WARN_EVERY_MS = 60_000;

export interface GateOptions {
  readonly sharing: SharingConfig;
  readonly routes: Routes & { forGuests(rights: { mayWrite: boolean }): Routes };
  /** Whether the peer is a program of the daemon's own user, on this machine. */
  readonly isOwner: (socket: Socket) => Promise<boolean>;
  readonly clock: Clock;
  readonly log: Log;
}

/** The other end of a connection. */
export interface Peer {
  readonly isOwner: boolean;
  /** The TCP connection, under any TLS. */
  readonly connection: Socket;
  readonly certificate?: { readonly user: string } | { readonly fault: string };
}

/** Opens the TCP listeners, and decides who each request on them is from. */
export class Gate {
  private readonly listeners: Server[] = [];
  private readonly connections = new Set<Socket>();
  private readonly strangers = new Map<Socket, NodeJS.Timeout>();
  private readonly peers = new WeakMap<Socket, Peer>();
  private readonly callers: Record<'owner' | 'reader' | 'writer', Caller>;
  private lastWarningMs = -Infinity;

  private constructor(
    private readonly options: GateOptions,
    private readonly tls: ServerTls | undefined,
    private readonly passwords: Passwords | undefined,
  ) {
    const { routes } = options;
    const guest = (mayWrite: boolean): Caller => ({
      isOwner: false,
      mayWrite,
      routes: routes.forGuests({ mayWrite }),
    });
    this.callers = {
      owner: { isOwner: true, mayWrite: true, routes },
      reader: guest(false),
      writer: guest(true),
    };
  }

  /** Fails if a file that `sharing` names cannot be used. */
  static async open(options: GateOptions): Promise<Gate> {
    const { sharing, clock, log } = options;
    const tls = sharing.tls && (await ServerTls.open(sharing.tls, clock, log));
    const passwords = sharing.htpasswd ? await Passwords.open(sharing.htpasswd, clock, log) : undefined;
    return new Gate(options, tls, passwords);
  }

  /**
   * Hands each connection to `serve`, past any TLS handshake. Gives the URL, with the port that the system chose
   * for port 0. A node:http server takes one by `emit('connection', socket)`, and runs its timeouts only after
   * `emit('listening')`.
   */
  async listen(
    { host, port }: ListenAddress,
    protocol: Protocol,
    serve: (socket: Socket, peer: Peer) => void,
  ): Promise<string> {
    const { log } = this.options;
    const listener = createServer(
      { pauseOnConnect: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS },
      (socket) => void this.examine(socket, protocol, serve),
    );
    const name = host.includes(':') ? `[${host}]` : host;
    try {
      await once(listener.listen(port, host), 'listening');
    } catch (error) {
      const reason =
        errnoOf(error) === 'EADDRINUSE' ? 'another program uses it' : StatusError.from(error).message;
      throw failedPrecondition(`cannot listen on ${name}:${port} (${protocol}.listen): ${reason}`);
    }
    this.listeners.push(listener);
    listener.on('error', (error) => log.error(`accepting a TCP connection: ${error.message}`));
    const url = `${protocol}${this.tls ? 's' : ''}://${name}:${(listener.address() as AddressInfo).port}`;
    if (this.passwords && !this.tls && !isLoopbackAddress(host)) {
      log.warn(`passwords for ${url} cross the network in the clear; set sharing.tls`);
    }
    return url;
  }

  /** Who an HTTP request is from. Throws as `callerOf` does, and PERMISSION_DENIED (403) for its Host or Origin. */
  async httpCallerOf({ socket, headers }: Pick<IncomingMessage, 'socket' | 'headers'>): Promise<Caller> {
    const peer = this.peers.get(socket);
    if (!peer) throw unauthenticated('the connection did not come through a listener');
    refuseOtherOrigins(headers, this.tls ? 'https' : 'http');
    // A page that has pointed its own name at us has no password or certificate for that name.
    if (!this.hasProof(peer, headers)) await this.refuseOtherHosts(headers.host);
    return this.callerOf(peer, headers);
  }

  /** Throws UNAUTHENTICATED (401), or UNAVAILABLE (503) when there is no room now. */
  async callerOf(peer: Peer, headers: IncomingHttpHeaders): Promise<Caller> {
    try {
      const caller = await this.identify(peer, headers);
      if (!caller.isOwner && this.strangers.has(peer.connection)) this.refuseIfFull();
      this.forgetStranger(peer.connection);
      return caller;
    } catch (error) {
      this.warnOfRefusal(peer, StatusError.from(error));
      throw error;
    }
  }

  /** Stops listening, and ends every connection. */
  close(): void {
    for (const listener of this.listeners.splice(0)) listener.close();
    for (const socket of this.connections) socket.destroy();
    this.passwords?.close();
  }

  private hasProof({ certificate }: Peer, { authorization }: IncomingHttpHeaders): boolean {
    return certificate !== undefined || (this.passwords !== undefined && authorization !== undefined);
  }

  /** Whoever shows a password or a certificate is that user, even the owner: so it is never taken for a cluster's. */
  private async identify(peer: Peer, { authorization }: IncomingHttpHeaders): Promise<Caller> {
    const { anonymous, tls } = this.options.sharing;
    const { certificate } = peer;
    if (certificate && 'fault' in certificate) {
      throw unauthenticated(`the client certificate was refused: ${certificate.fault}`);
    }
    const users = certificate ? [certificate.user] : [];
    if (this.passwords && authorization !== undefined) {
      users.push(await this.passwords.userOf(authorization, peer.connection.remoteAddress ?? ''));
    }
    const { owner, reader, writer } = this.callers;
    const { readOnlyUsers } = this.options.sharing;
    if (users.length > 0) return users.some((user) => readOnlyUsers.includes(user)) ? reader : writer;
    if (peer.isOwner) return owner;
    if (anonymous !== 'none') return anonymous === 'write' ? writer : reader;
    const ways = [this.passwords && 'a password', tls?.clientCa && 'a client certificate'].filter(Boolean);
    throw unauthenticated(
      ways.length > 0
        ? `this clientd needs ${ways.join(' or ')}`
        : 'this clientd serves only the user who runs it',
    );
  }

  private async refuseOtherHosts(header: string | undefined): Promise<void> {
    const name = hostNameOf(header);
    const isListed = this.options.sharing.hosts.some((host) => hostNameOf(host) === name);
    if (name && (isFixedName(name) || isListed || (await this.tls?.isOwnName(name)))) return;
    const message = `the Host ${quote(header ?? '')} is not a name of this clientd; if it should be, add it to sharing.hosts`;
    throw new StatusError(Code.PERMISSION_DENIED, message);
  }

  private refuseIfFull(): void {
    if (this.connections.size - this.strangers.size < MAX_GUEST_CONNECTIONS) return;
    throw new StatusError(
      Code.UNAVAILABLE,
      `clientd has ${MAX_GUEST_CONNECTIONS} connections open; try again`,
    );
  }

  private async examine(
    connection: Socket,
    protocol: Protocol,
    serve: (socket: Socket, peer: Peer) => void,
  ): Promise<void> {
    this.track(connection);
    const isOwner = await this.options.isOwner(connection);
    if (isOwner) this.forgetStranger(connection);
    const secure = await this.tls?.handshake(connection, protocol);
    if (connection.destroyed || (this.tls && !secure)) return;
    const socket = secure ?? connection;
    const peer = { isOwner, connection, certificate: secure && certificateOf(secure) };
    this.peers.set(socket, peer);
    serve(socket, peer);
    // The server has taken over the reading, but does not start it on a paused socket.
    socket.resume();
  }

  private track(socket: Socket): void {
    const [oldest] = this.strangers.keys();
    if (oldest && this.strangers.size >= MAX_STRANGERS) {
      this.forgetStranger(oldest);
      oldest.destroy();
    }
    this.connections.add(socket);
    this.strangers.set(
      socket,
      setTimeout(() => socket.destroy(), STRANGER_FOR_MS),
    );
    socket.on('error', () => socket.destroy());
    socket.once('close', () => {
      this.connections.delete(socket);
      this.forgetStranger(socket);
    });
  }

  private forgetStranger(socket: Socket): void {
    clearTimeout(this.strangers.get(socket));
    this.strangers.delete(socket);
  }

  private warnOfRefusal({ connection }: Peer, { message }: StatusError): void {
    if (performance.now() - this.lastWarningMs < WARN_EVERY_MS) return;
    this.lastWarningMs = performance.now();
    this.options.log.warn(`refused a TCP connection from ${connection.remoteAddress}: ${message}`);
  }
}

/** A certificate's user is its common name. */
function certificateOf(socket: TLSSocket): Peer['certificate'] {
  const certificate = socket.getPeerCertificate();
  if (!certificate?.raw) return undefined;
  if (!socket.authorized) return { fault: String(socket.authorizationError) };
  const user: unknown = certificate.subject?.CN;
  return typeof user === 'string' ? { user } : { fault: 'it must have one common name (CN)' };
}
