import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import type { Socket } from 'node:net';
import { StatusError, unauthenticated, unavailable } from '../base/status-error.js';
import type { ProxyConfig } from '../config/config.js';

/** Asks the proxy at the other end of `socket` to join it to `authority`. */
export async function openTunnel(socket: Socket, authority: string, proxy: ProxyConfig): Promise<void> {
  const headers: Record<string, string> = { host: authority };
  if (proxy.authorization) headers['proxy-authorization'] = proxy.authorization.reveal();
  const connect = request({ method: 'CONNECT', path: authority, headers, createConnection: () => socket });
  const [{ statusCode = 0 }, , head] = (await once(connect.end(), 'connect').catch((cause) => {
    throw unavailable(`no answer to CONNECT: ${StatusError.from(cause).message}`);
  })) as [IncomingMessage, Socket, Buffer];
  if (statusCode === 407) {
    throw unauthenticated('the proxy wants a valid user name and password in its URL (HTTP 407)');
  }
  if (statusCode < 200 || statusCode > 299) throw unavailable(`CONNECT was answered with HTTP ${statusCode}`);
  // A plain gRPC server speaks first, and its settings can come in the same packet as the answer.
  if (head.length > 0) socket.unshift(head);
}
