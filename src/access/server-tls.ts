import { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { type Server, type TLSSocket, createServer } from 'node:tls';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { ServerTlsConfig } from '../config/config.js';
import { RotatingFiles } from './rotating-files.js';

export type Protocol = 'grpc' | 'http';

interface Identity {
  readonly certificate: X509Certificate;
  /** They listen nowhere. Only a `tls.Server` gives the verdict on a client's certificate. */
  readonly servers: Record<Protocol, Server>;
}

/** Names a connection before and after its handshake. */
function endsOf({ remoteAddress, remotePort, localAddress, localPort }: Socket): string {
  return [remoteAddress, remotePort, localAddress, localPort].join(' ');
}

/** The listeners' TLS. Each new connection gets what the files hold now. */
export class ServerTls {
  private constructor(
    private readonly files: RotatingFiles<Identity>,
    private readonly handshakes: Map<string, (socket: TLSSocket) => void>,
  ) {}

  static async open(config: ServerTlsConfig, clock: Clock, log: Log): Promise<ServerTls> {
    const handshakes = new Map<string, (socket: TLSSocket) => void>();
    const parse = ([cert = '', key, ca]: string[]): Identity => {
      // Node takes a `ca` that holds no certificate in silence, and an empty one for the system's roots.
      if (ca !== undefined) new X509Certificate(ca);
      if (!key) throw new Error('the key is empty');
      const options = { cert, key, ca, requestCert: ca !== undefined, rejectUnauthorized: false };
      const serverFor = (name: string): Server =>
        createServer({ ...options, ALPNProtocols: [name] }, (socket) => {
          socket.on('error', () => socket.destroy()).disableRenegotiation();
          const onSecure = handshakes.get(endsOf(socket));
          if (onSecure) onSecure(socket);
          else socket.destroy();
        }).on('tlsClientError', (error, socket) => {
          log.debug(`a TLS handshake failed: ${error.message}`);
          socket.destroy();
        });
      const servers = { grpc: serverFor('h2'), http: serverFor('http/1.1') };
      return { certificate: new X509Certificate(cert), servers };
    };
    const paths = [config.cert, config.key, ...(config.clientCa ? [config.clientCa] : [])];
    const files = await RotatingFiles.open({ key: 'sharing.tls', paths, parse, clock, log });
    return new ServerTls(files, handshakes);
  }

  /** Gives nothing if the connection closes first. */
  async handshake(socket: Socket, protocol: Protocol): Promise<TLSSocket | undefined> {
    const { servers } = await this.files.current();
    if (socket.destroyed) return undefined;
    const ends = endsOf(socket);
    return new Promise<TLSSocket | undefined>((resolve) => {
      this.handshakes.set(ends, resolve);
      socket.once('close', () => resolve(undefined));
      servers[protocol].emit('connection', socket);
    }).finally(() => this.handshakes.delete(ends));
  }

  async isOwnName(host: string): Promise<boolean> {
    return (await this.files.current()).certificate.checkHost(host) !== undefined;
  }
}
