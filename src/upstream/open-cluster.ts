import type { Clock } from '../base/clock.js';
import type { StatusError } from '../base/status-error.js';
import type { ClusterConfig, Endpoint } from '../config/config.js';
import { isObjectEndpoint } from '../config/object-endpoint.js';
import { ClusterCredentials, type CredentialState } from './credentials/cluster-credentials.js';
import { type ClusterHealth, GrpcChannel } from './grpc-channel.js';
import { GrpcProber } from './grpc-prober.js';
import { openObjectCluster } from './objects/object-cluster.js';
import { ReapiUpstream } from './reapi-upstream.js';
import { RetryingUpstream } from './retrying-upstream.js';
import { type Cluster, DEFAULT_TIMEOUTS } from './upstream.js';

/** A cluster that speaks gRPC, so that calls can be passed on to it as they are. */
export interface GrpcCluster extends Cluster {
  /** To the cluster's own URL. A store of objects takes no such call. */
  readonly relay: GrpcChannel;
  /** To its `bes` URL, if it has one, with the same TLS files, proxy and credentials. */
  readonly bes: GrpcChannel | undefined;
  credentialState(): CredentialState;
  health(): ClusterHealth;
}

/** Picks the protocol for a cluster and puts the policies around it. It connects on first use. */
export function openCluster(config: ClusterConfig, clock: Clock, timeouts = DEFAULT_TIMEOUTS): GrpcCluster {
  const credentials = new ClusterCredentials(config, clock);
  const relay = new GrpcChannel(config, { clock, timeouts, credentials, isMain: true });
  const besConfig = besConfigOf(config);
  const bes = besConfig && new GrpcChannel(besConfig, { clock, timeouts, credentials, isMain: false });
  if (isObjectEndpoint(config.endpoint)) {
    const objects = openObjectCluster(config.endpoint, { config, clock, timeouts, credentials });
    const close = (reason?: StatusError): void => {
      credentials.close();
      for (const part of [objects, relay, bes]) part?.close(reason);
    };
    // A cloud's library finds its own, and does not tell which.
    const credentialState = (): CredentialState =>
      'bucket' in config.endpoint ? { source: 'cloud', expiresAtMs: undefined } : credentials.state();
    return { ...objects, relay, bes, credentialState, close };
  }
  const prober = new GrpcProber(config, credentials, clock);
  return {
    config,
    relay,
    bes,
    instance: (name) => new RetryingUpstream(new ReapiUpstream(relay, name), clock),
    probe: (instanceName, signal) => prober.probe(instanceName, signal),
    bytesReceived: () => relay.bytesReceived + prober.bytesReceived,
    disconnect: () => relay.disconnect(),
    credentialState: () => credentials.state(),
    health: () => relay.health(),
    close: (reason) => {
      credentials.close();
      relay.close(reason);
      bes?.close(reason);
    },
  };
}

function besConfigOf(config: ClusterConfig): ClusterConfig | undefined {
  const { bes, tls } = config;
  if (!bes) return undefined;
  const hostOf = (endpoint: Endpoint): string => ('host' in endpoint ? endpoint.host : '');
  // `serverName` stands in for the cluster's own host, and for no other.
  const serverName = hostOf(bes.endpoint) === hostOf(config.endpoint) ? tls?.serverName : undefined;
  return { ...config, ...bes, proxy: bes.proxy, tls: { ...tls, serverName } };
}
