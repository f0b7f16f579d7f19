import { invalidArgument, quote } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import { RESERVED_SEGMENTS } from '../reapi/resource-name.js';
import { isLoopback } from '../config/is-loopback.js';
import type { RouteAddress } from './route-address.js';

const LOCAL = 'local';
const MAX_INSTANCE_NAME_LENGTH = 1024;
/** A socket's path, mangled or percent-encoded, does not match. */
const HOST_AND_PORT = /^(?:([a-z0-9][\w.-]*)|\[([0-9a-f:.]+)\])(?::(\d+))?$/;

export function checkInstanceName(name: string): void {
  if (name === '') return;
  if (name.length > MAX_INSTANCE_NAME_LENGTH) {
    throw invalidArgument(`instance name ${quote(name)} is over ${MAX_INSTANCE_NAME_LENGTH} characters long`);
  }
  for (const segment of name.split('/')) {
    if (segment === '') throw invalidArgument(`instance name ${quote(name)} has an empty segment`);
    if (RESERVED_SEGMENTS.has(segment)) {
      throw invalidArgument(`instance name ${quote(name)} has the reserved segment "${segment}"`);
    }
  }
}

/** Whether the name stays on this machine whatever clusters there are. */
export function isLocalInstance(name: string): boolean {
  return isUnder(LOCAL, name);
}

/** Decides where an instance name leads. */
export class RoutingTable {
  private readonly longestFirst: readonly ClusterConfig[];

  constructor(private readonly clusters: readonly ClusterConfig[]) {
    this.longestFirst = clusters.toSorted((a, b) => b.prefix.length - a.prefix.length);
  }

  lookUp(name: string, authority?: string): RouteAddress {
    checkInstanceName(name);
    const called = authority === undefined ? undefined : this.clusterAt(authority);
    // This caller believes that it talks to the cluster itself, so the name is the cluster's own.
    if (called) return { cluster: called.prefix, instance: name };
    if (isLocalInstance(name)) return { cluster: undefined, instance: name };
    const prefix = this.longestFirst.find((cluster) => isUnder(cluster.prefix, name))?.prefix;
    if (prefix !== undefined)
      return { cluster: prefix, instance: prefix === '' ? name : name.slice(prefix.length + 1) };
    if (name === '') return { cluster: undefined, instance: name };
    throw invalidArgument(`instance name ${quote(name)} matches no route; ${this.describe()}`);
  }

  private clusterAt(authority: string): ClusterConfig | undefined {
    const [, name, ipv6, portText] = HOST_AND_PORT.exec(authority.toLowerCase()) ?? [];
    const host = name ?? ipv6;
    if (host === undefined) return undefined;
    const isAt = ({ endpoint }: ClusterConfig, port: number | undefined): boolean =>
      endpoint.kind === 'tcp' &&
      endpoint.host.toLowerCase().replace(/^\[|\]$/g, '') === host &&
      (port === undefined || endpoint.port === port);
    const find = (port?: number): ClusterConfig | undefined =>
      this.clusters.find((cluster) => isAt(cluster, port));
    // Clients send `localhost` for any unix socket.
    if (isLoopback(host)) return portText === undefined ? undefined : find(Number(portText));
    const cluster = portText === undefined ? (find(443) ?? find(80) ?? find()) : find(Number(portText));
    if (!cluster)
      throw invalidArgument(`no cluster is configured at ${quote(authority)}; ${this.describe()}`);
    return cluster;
  }

  private describe(): string {
    const routes = this.clusters.map(({ prefix, url }) => `${quote(prefix)} (${url})`);
    return `the routes are ${[...routes, `"${LOCAL}" and "${LOCAL}/*" (this machine)`].join(', ')}`;
  }
}

function isUnder(prefix: string, name: string): boolean {
  return prefix === '' || name === prefix || name.startsWith(`${prefix}/`);
}
