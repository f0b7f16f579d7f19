import { once } from 'node:events';
import { type Socket, isIP } from 'node:net';
import { connect } from 'node:tls';
import { CallCredentials, ChannelCredentials, type experimental } from '@grpc/grpc-js';
import { StatusError, unauthenticated, unavailable } from '../base/status-error.js';
import type { ProxyConfig } from '../config/config.js';
import { openTunnel } from './proxy-tunnel.js';
import type { TlsMaterial } from './tls-files.js';

export interface HandshakePlan {
  /** The cluster's host and port. */
  readonly authority: string;
  readonly proxy: ProxyConfig | undefined;
  readonly tls: (TlsMaterial & { readonly serverName: string }) | undefined;
}

/**
 * What happens on a new socket before HTTP/2: the proxy's tunnel, then TLS. grpc-js can do both, but takes a
 * proxy only from the environment and reports every fault as UNAVAILABLE, a proxy's with no reason at all.
 */
export class Handshake extends ChannelCredentials {
  /** Why the latest socket failed, if it was for a reason known here. */
  failure: StatusError | undefined;
  private readonly sockets = new Set<Socket>();

  constructor(private readonly plan: HandshakePlan) {
    super();
  }

  get bytesReceived(): number {
    let sum = 0;
    for (const socket of this.sockets) sum += socket.bytesRead;
    return sum;
  }

  /** grpc-js leaves a socket open whose peer never answers. */
  destroySockets(): void {
    for (const socket of this.sockets) socket.destroy();
  }

  override _isSecure(): boolean {
    return this.plan.tls !== undefined;
  }

  override _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  override _createSecureConnector(): experimental.SecureConnector {
    return {
      connect: async (socket) => ({ socket: await this.prepare(socket), secure: this._isSecure() }),
      waitForReady: () => Promise.resolve(),
      getCallCredentials: () => CallCredentials.createEmpty(),
      destroy: () => {},
    };
  }

  private async prepare(socket: Socket): Promise<Socket> {
    const { authority, proxy, tls } = this.plan;
    this.failure = undefined;
    this.sockets.add(socket);
    socket.on('error', () => {}).once('close', () => this.sockets.delete(socket));
    try {
      if (proxy) await openTunnel(socket, authority, proxy);
    } catch (cause) {
      throw (this.failure = StatusError.from(cause));
    }
    if (!tls) return socket;
    const { serverName: host, context: secureContext } = tls;
    const servername = isIP(host) ? undefined : host;
    const secure = connect({ socket, host, servername, secureContext, ALPNProtocols: ['h2'] });
    // In TLS 1.3 the refusal of a client certificate comes after the handshake.
    secure.on('error', (error: Error) => (this.failure = explainTlsFailure(error, tls, 'grpc://')));
    await once(secure, 'secureConnect');
    const remedy = tls.expiresAtMs === undefined ? 'want a' : 'not accept the';
    this.failure =
      expiryOf(tls) ??
      unavailable(`it hung up after the TLS handshake; it may ${remedy} client certificate (tls.cert)`);
    return secure;
  }
}

function expiryOf({ expiresAtMs }: TlsMaterial): StatusError | undefined {
  if (expiresAtMs === undefined || expiresAtMs > Date.now()) return undefined;
  const when = new Date(expiresAtMs).toISOString();
  return unauthenticated(`the client certificate expired at ${when}; replace the files tls.cert and tls.key`);
}

/** Trying again cures no fault of a certificate, so those are not UNAVAILABLE. */
export function explainTlsFailure(
  error: Error & { code?: string; reason?: string },
  tls: TlsMaterial,
  plainScheme: string,
): StatusError {
  const { code = '', reason = error.message } = error;
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') {
    return unauthenticated(
      `its certificate is for another name (${reason}); check the URL or tls.serverName`,
    );
  }
  if (/ALERT_.*(CERTIFICATE|UNKNOWN_CA|ACCESS_DENIED|HANDSHAKE_FAILURE|DECRYPT_ERROR)/.test(code)) {
    const refusal = `it refused the TLS handshake (${reason}); check the client certificate, tls.cert and tls.key`;
    return expiryOf(tls) ?? unauthenticated(refusal);
  }
  if (/^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/.test(code)) {
    return unauthenticated(`its certificate is not valid now (${reason}); check this machine's clock`);
  }
  if (/CERT|SIGNATURE|INVALID_(CA|PURPOSE)/.test(code)) {
    return unauthenticated(`its certificate is not trusted (${reason}); name its CA's file in tls.ca`);
  }
  if (code === 'ERR_SSL_WRONG_VERSION_NUMBER' || code === 'ERR_SSL_PACKET_LENGTH_TOO_LONG') {
    return unavailable(`it does not speak TLS; a plain-text cluster is spelt ${plainScheme}`);
  }
  return expiryOf(tls) ?? unavailable(`TLS: ${reason}`);
}
