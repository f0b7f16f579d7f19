import { invalidArgument, notFound, quote } from '../base/status-error.js';

/** Which route a name leads to. */
export interface RouteAddress {
  /** The cluster's prefix, or nothing for a local namespace. */
  readonly cluster: string | undefined;
  readonly instance: string;
}

/** Stored in rows and handed out in operation names: this format must never change. */
export function routeKey({ cluster, instance }: RouteAddress): string {
  return JSON.stringify([cluster ?? null, instance]);
}

export function parseRouteKey(key: string): RouteAddress {
  const address = tryParse(key);
  if (!address) throw invalidArgument(`${quote(key)} is not the key of a route`);
  return address;
}

/** WaitExecution has no instance name, so the operation's own name carries the route, across our restarts too. */
export function routedOperationName(key: string, upstreamName: string): string {
  return `routes/${Buffer.from(key).toString('base64url')}/${upstreamName}`;
}

export function parseOperationName(name: string): { address: RouteAddress; upstreamName: string } {
  const [, encodedKey = '', upstreamName] = /^routes\/([\w-]+)\/(.+)$/s.exec(name) ?? [];
  const address = tryParse(Buffer.from(encodedKey, 'base64url').toString());
  // NOT_FOUND tells the client to execute again.
  if (!address || !upstreamName) throw notFound(`operation ${quote(name)} was not started through clientd`);
  return { address, upstreamName };
}

/** The name under which a cluster's log stream is read here. It has two segments, and a blob's has at least three. */
export function routedStreamName(key: string, upstreamName: string): string {
  const parts = [key, upstreamName].map((part) => Buffer.from(part).toString('base64url'));
  return `routed-streams/${parts.join('.')}`;
}

export function parseStreamName(name: string): { address: RouteAddress; upstreamName: string } | undefined {
  const [, encodedKey, encodedName = ''] = /^routed-streams\/([\w-]+)\.([\w-]+)$/.exec(name) ?? [];
  if (encodedKey === undefined) return undefined;
  const address = tryParse(Buffer.from(encodedKey, 'base64url').toString());
  return address && { address, upstreamName: Buffer.from(encodedName, 'base64url').toString() };
}

function tryParse(key: string): RouteAddress | undefined {
  try {
    const [cluster, instance] = JSON.parse(key) as unknown[];
    if (typeof instance !== 'string' || (cluster !== null && typeof cluster !== 'string')) return undefined;
    const address = { cluster: cluster ?? undefined, instance };
    return routeKey(address) === key ? address : undefined;
  } catch {
    return undefined;
  }
}
