import { resolve } from 'node:path';
import { invalidArgument, quote } from '../base/status-error.js';
import type { Endpoint, ObjectEndpoint } from './config.js';
import { parsePath } from './locations.js';

export const OBJECT_SCHEMES = ['https', 'http', 's3', 'gs', 'azblob', 'file'] as const;
type ObjectScheme = (typeof OBJECT_SCHEMES)[number];

/** Whether a cluster is a plain store of objects, which speaks no gRPC. */
export function isObjectEndpoint(endpoint: Endpoint): endpoint is ObjectEndpoint {
  return endpoint.kind !== 'tcp' && endpoint.kind !== 'unix';
}

/** `rest` is what follows "://". */
export function parseObjectEndpoint(scheme: ObjectScheme, rest: string, home: string): ObjectEndpoint {
  const url = `${scheme}://${rest}`;
  if (scheme === 'file') {
    if (!/^[/~]/.test(rest)) throw invalidArgument(`${quote(url)} names no folder; use file:///PATH`);
    return { kind: 'file', path: resolve(parsePath(rest, home)) };
  }
  const [first = '', ...segments] = rest.replace(/\/$/, '').split('/');
  if (segments.some((segment) => /^\.{0,2}$|[#\\\p{Cc}]/u.test(segment))) {
    throw invalidArgument(`the path of ${quote(url)} has an empty part, ".", "..", "#" or a backslash`);
  }
  if (scheme === 'http' || scheme === 'https') {
    const parsed = first === '' ? null : URL.parse(url);
    if (!parsed || parsed.port === '0' || parsed.hash) {
      throw invalidArgument(`${quote(url)} is not an HTTP cache's URL; use ${scheme}://HOST[:PORT][/PATH]`);
    }
    const tls = scheme === 'https';
    const host = parsed.hostname.replace(/^\[|\]$/g, '');
    const prefix = parsed.pathname.replace(/^\/|\/$/g, '');
    return { kind: 'http', host, port: Number(parsed.port || (tls ? 443 : 80)), tls, prefix };
  }
  if (!/^\w[\w.-]*$/.test(first)) {
    const what = scheme === 'azblob' ? 'container' : 'bucket';
    throw invalidArgument(`${quote(url)} names no ${what}; use ${scheme}://${what.toUpperCase()}[/PREFIX]`);
  }
  return { kind: scheme, bucket: first, prefix: segments.join('/') };
}
