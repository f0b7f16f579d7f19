import { isIPv6 } from 'node:net';
import { StatusError } from '../base/status-error.js';
import { RoutingTable } from '../cache/routing-table.js';
import type { ClusterConfig } from '../config/config.js';
import { Capabilities } from '../reapi/methods.js';
import { DaemonClient } from './daemon-client.js';

const ASK_TIMEOUT_MS = 8000;

export interface BazelRoute {
  readonly instance: string;
  /** Nothing for this machine. */
  readonly url: string | undefined;
  readonly bytestreamPrefix: string | undefined;
}

/** The cluster that was chosen, if it is still configured; else the default one, else the first. */
export function defaultInstance(clusters: readonly ClusterConfig[], chosen: string | undefined): string {
  const prefixes = clusters.map(({ prefix }) => prefix);
  return [chosen, '', ...prefixes].find((prefix) => prefix !== undefined && prefixes.includes(prefix)) ?? '';
}

export function findRoute(clusters: readonly ClusterConfig[], instance: string): BazelRoute {
  const address = new RoutingTable(clusters).lookUp(instance);
  const cluster = clusters.find(({ prefix }) => prefix === address.cluster);
  if (cluster?.endpoint.kind !== 'tcp') return { instance, url: cluster?.url, bytestreamPrefix: undefined };
  const { host, port } = cluster.endpoint;
  // As Bazel would name it, were it given the cluster's URL.
  const authority = `${isIPv6(host) ? `[${host}]` : host}${/:\d+\/?$/.test(cluster.url) ? `:${port}` : ''}`;
  const bytestreamPrefix = address.instance === '' ? authority : `${authority}/${address.instance}`;
  return { instance, url: cluster.url, bytestreamPrefix };
}

/** Asks through the daemon, which has the credentials. Gives the reason if there is no answer. */
export async function askCanExecute({ instance }: BazelRoute): Promise<boolean | StatusError> {
  try {
    const { executionCapabilities } = await DaemonClient.with((daemon) =>
      daemon.unary(Capabilities.getCapabilities, { instanceName: instance }, { timeoutMs: ASK_TIMEOUT_MS }),
    );
    return executionCapabilities?.execEnabled === true;
  } catch (error) {
    return StatusError.from(error);
  }
}
