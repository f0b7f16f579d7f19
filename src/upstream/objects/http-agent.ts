import { once } from 'node:events';
import { Agent } from 'node:http';
import { type Socket, connect, isIP } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { untilAborted } from '../../base/clock.js';
import { StatusError, unavailable } from '../../base/status-error.js';
import type { HttpEndpoint } from '../../config/config.js';
import { hostAndPort } from '../../config/host-and-port.js';
import { explainTlsFailure } from '../handshake.js';
import { openTunnel } from '../proxy-tunnel.js';
import { TlsFiles, type TlsMaterial } from '../tls-files.js';
import type { StoreParts } from './object-store.js';

const MAX_IDLE_CONNECTIONS = 192;

/** Keeps connections to one HTTP cache, made through the cluster's proxy and with its TLS files as they are now. */
export class HttpAgent extends Agent {
  private readonly tlsFiles: TlsFiles | undefined;
  private material: TlsMaterial | undefined;
  private readonly connecting = new Set<Socket>();

  constructor(
    private readonly endpoint: HttpEndpoint,
    private readonly parts: StoreParts,
  ) {
    super({ keepAlive: true, maxFreeSockets: MAX_IDLE_CONNECTIONS });
    this.tlsFiles = endpoint.tls ? new TlsFiles(parts.config.tls ?? {}, parts.clock) : undefined;
  }

  override createConnection(
    _options: unknown,
    done?: (error: Error | null, socket: Socket) => void,
  ): undefined {
    this.dial().then(
      (socket) => done?.(null, socket),
      (cause) => (done as ((error: Error) => void) | undefined)?.(this.explain(cause)),
    );
  }

  /** In TLS 1.3 the refusal of a client certificate comes after the handshake, as a request's failure. */
  explain(cause: unknown): StatusError {
    if (cause instanceof StatusError || !(cause instanceof Error)) return StatusError.from(cause);
    const { code = '' } = cause as NodeJS.ErrnoException;
    if (this.material && /SSL|TLS|CERT|SIGNATURE|INVALID_(CA|PURPOSE)/.test(code)) {
      return explainTlsFailure(cause, this.material, 'http://');
    }
    return unavailable(cause.message || code);
  }

  dropIdle(): void {
    for (const socket of Object.values(this.freeSockets).flat()) socket?.destroy();
  }

  override destroy(): void {
    for (const socket of this.connecting) socket.destroy();
    super.destroy();
  }

  private async dial(): Promise<Socket> {
    const { config, timeouts } = this.parts;
    this.material = await this.tlsFiles?.current();
    const { host, port } = config.proxy ?? this.endpoint;
    const socket = connect({ host, port, noDelay: true }).on('error', () => {});
    const late = new AbortController();
    const giveUp = (): void => late.abort(unavailable(`no connection within ${timeouts.connectMs} ms`));
    const timer = setTimeout(giveUp, timeouts.connectMs).unref();
    this.connecting.add(socket);
    try {
      return await untilAborted(this.prepare(socket), late.signal);
    } catch (cause) {
      socket.destroy();
      throw cause;
    } finally {
      clearTimeout(timer);
      this.connecting.delete(socket);
    }
  }

  private async prepare(socket: Socket): Promise<Socket> {
    const { proxy, tls } = this.parts.config;
    await once(socket, 'connect');
    if (proxy) await openTunnel(socket, hostAndPort(this.endpoint), proxy);
    if (!this.material) return socket;
    const host = tls?.serverName ?? this.endpoint.host;
    const servername = isIP(host) ? undefined : host;
    const secure = connectTls({ socket, host, servername, secureContext: this.material.context });
    await once(
      secure.on('error', () => {}),
      'secureConnect',
    );
    return secure;
  }
}
