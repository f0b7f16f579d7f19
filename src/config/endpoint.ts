import { isIPv6 } from 'node:net';
import { invalidArgument, quote } from '../base/status-error.js';
import type { Endpoint } from './config.js';
import { checkSocketPath, parsePath } from './locations.js';
import { nearest } from './nearest.js';
import { OBJECT_SCHEMES, parseObjectEndpoint } from './object-endpoint.js';

const SPELLINGS =
  'use grpcs://HOST[:PORT], grpc://HOST[:PORT], unix:/PATH, or a bare host for TLS; ' +
  'or https://, http://, s3://, gs://, azblob:// or file:// for a plain cache';
const HOST_AND_PORT = /^(?:\[([^\]]+)\]|(\w[\w.-]*))(?::(\d+))?$/;

/** A cluster's URL, spelt as for Bazel's `--remote_cache`. An IPv6 host comes back without its brackets. */
export function parseEndpoint(url: string, home: string): Endpoint {
  if (url.startsWith('unix:')) {
    const path = url.replace(/^unix:(\/\/(?=[/~]))?/, '');
    if (path.startsWith('//')) throw invalidArgument(`${quote(url)} names a host; use unix:/PATH`);
    return { kind: 'unix', path: checkSocketPath(parsePath(path, home)) };
  }
  if (/^file:\/\/[/~]/i.test(url)) return parseObjectEndpoint('file', url.slice('file://'.length), home);
  // The URL is left out of this message, which may reach a log.
  if (/[@?]/.test(url)) throw invalidArgument('a URL must not hold a user name, a password or a query');

  const [, scheme = 'grpcs', rest = ''] = /^(?:([a-z][a-z0-9+.-]*):\/\/)?(.*?)\/?$/is.exec(url) ?? [];
  const objectScheme = OBJECT_SCHEMES.find((known) => known === scheme.toLowerCase());
  if (objectScheme) return parseObjectEndpoint(objectScheme, rest, home);
  const tls = scheme.toLowerCase() === 'grpcs';
  if (!tls && scheme.toLowerCase() !== 'grpc') {
    const meant = scheme === 'gcs' ? 'gs' : nearest(scheme, ['grpcs', 'grpc', ...OBJECT_SCHEMES]);
    const advice = meant ? `did you mean ${quote(`${meant}://${rest}`)}?` : SPELLINGS;
    throw invalidArgument(`${quote(url)} has the unsupported scheme ${quote(scheme)}; ${advice}`);
  }
  if (/^[^/]+\//.test(rest)) {
    throw invalidArgument(`${quote(url)} has a path; an instance name goes in --remote_instance_name`);
  }

  const [, ipv6, name, portText] = HOST_AND_PORT.exec(rest) ?? [];
  const host = ipv6 !== undefined && isIPv6(ipv6) ? ipv6 : name;
  if (host === undefined) throw invalidArgument(`${quote(url)} is not a cluster's URL; ${SPELLINGS}`);
  const port = Number(portText ?? (tls ? 443 : 80));
  if (port < 1 || port > 65535) throw invalidArgument(`the port of ${quote(url)} is not from 1 to 65535`);
  return { kind: 'tcp', host, port, tls };
}

export function usesTls(endpoint: Endpoint | undefined): boolean {
  return endpoint !== undefined && 'tls' in endpoint && endpoint.tls;
}
