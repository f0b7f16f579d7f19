import type { Clock } from '../base/clock.js';
import type { ClusterConfig } from '../config/config.js';
import { GrpcChannel } from './grpc-channel.js';
import { ReapiUpstream } from './reapi-upstream.js';
import { RetryingUpstream } from './retrying-upstream.js';
import { type Cluster, DEFAULT_TIMEOUTS } from './upstream.js';

/** Picks the protocol for a cluster and puts the policies around it. It connects on first use. */
export function openCluster(config: ClusterConfig, clock: Clock, timeouts = DEFAULT_TIMEOUTS): Cluster {
  const channel = new GrpcChannel(config, timeouts);
  return {
    config,
    instance: (name) => new RetryingUpstream(new ReapiUpstream(channel, name), clock),
    close: () => channel.close(),
  };
}
