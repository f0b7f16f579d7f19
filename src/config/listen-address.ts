import { isIP } from 'node:net';
import { invalidArgument, quote } from '../base/status-error.js';
import type { ListenAddress } from './config.js';

/** `HOST:PORT`, `[IPV6]:PORT`, or a port alone for loopback. Port 0 lets the system choose. */
export function parseListenAddress(text: string): ListenAddress {
  const match = /^(?:(?:grpc|http):\/\/)?(?:(?:\[([^\]]+)\]|([^:/[\]]*)):)?(\d{1,5})$/.exec(text.trim());
  const [, ipv6, name, portText] = match ?? [];
  if (!match || Number(portText) > 65_535) {
    throw invalidArgument(`${quote(text)} is not an address, such as "127.0.0.1:8980"`);
  }
  const host = ipv6 ?? (!name || name === 'localhost' ? '127.0.0.1' : name);
  if (!isIP(host)) throw invalidArgument(`${quote(host)} is neither an IP address nor "localhost"`);
  return { host, port: Number(portText) };
}

/** Whether only this machine can reach a listener at this IP address. */
export function isLoopbackAddress(host: string): boolean {
  return /^(127\.|::1$)/.test(host);
}
