import { BlockList, isIP } from 'node:net';
import { StatusError, invalidArgument } from '../base/status-error.js';
import type { Endpoint, ProxyConfig } from './config.js';
import { isLoopback } from './is-loopback.js';
import { Secret } from './secret.js';

const VARIABLES = ['grpc_proxy', 'https_proxy', 'HTTPS_PROXY', 'http_proxy', 'HTTP_PROXY'];

/** No message here quotes the URL, which can hold a password. */
export function parseProxy(text: string): ProxyConfig {
  const malformed = invalidArgument('a proxy is spelt http://[USER:PASSWORD@]HOST[:PORT]');
  const url = URL.parse(text.includes('://') ? text : `http://${text}`);
  if (url?.protocol !== 'http:' || url.pathname !== '/' || url.search || url.hash) throw malformed;
  const address = { host: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port || 80) };
  if (!url.username && !url.password) return address;
  try {
    const pair = Buffer.from(decodeURIComponent(`${url.username}:${url.password}`));
    return { ...address, authorization: new Secret(`Basic ${pair.toString('base64')}`) };
  } catch {
    throw malformed;
  }
}

/** The proxy that the usual variables choose for an endpoint, if any. */
export function proxyFromEnvironment(endpoint: Endpoint, env: NodeJS.ProcessEnv): ProxyConfig | undefined {
  const variable = VARIABLES.find((name) => env[name]);
  if (variable === undefined || !('host' in endpoint)) return undefined;
  const host = endpoint.host.toLowerCase();
  const exemptions = (env.no_grpc_proxy || env.no_proxy || env.NO_PROXY || '').toLowerCase().split(/[\s,]+/);
  if (isLoopback(host) || exemptions.some((entry) => exempts(entry, host, endpoint.port))) return undefined;
  try {
    return parseProxy(env[variable] ?? '');
  } catch (error) {
    throw invalidArgument(`$${variable}: ${StatusError.from(error).message}; or set "proxy" to false`);
  }
}

function exempts(entry: string, host: string, port: number): boolean {
  if (entry === '*') return true;
  const [, network = '', bits] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
  if (bits !== undefined) return isInSubnet(host, network, Number(bits));
  const withoutPort = isIP(entry) ? entry : entry.replace(new RegExp(`:${port}$`), '');
  const name = withoutPort.replace(/^\*?\.|[[\]]/g, '');
  return name !== '' && (host === name || (!isIP(host) && host.endsWith(`.${name}`)));
}

function isInSubnet(host: string, network: string, bits: number): boolean {
  const version = isIP(network);
  if (version === 0 || version !== isIP(host) || bits > (version === 4 ? 32 : 128)) return false;
  const family = version === 4 ? 'ipv4' : 'ipv6';
  const subnet = new BlockList();
  subnet.addSubnet(network, bits, family);
  return subnet.check(host, family);
}
