import { StatusError } from '../../base/status-error.js';
import type { ObjectEndpoint } from '../../config/config.js';
import { ownCall } from '../../reapi/call.js';
import type { ClusterHealth } from '../grpc-channel.js';
import { RetryingUpstream } from '../retrying-upstream.js';
import type { Cluster } from '../upstream.js';
import { ObjectClient } from './object-client.js';
import type { StoreParts } from './object-store.js';
import { ObjectUpstream } from './object-upstream.js';
import { openStore } from './open-store.js';

/** A bucket, an HTTP cache or a folder as a cluster. The store opens on first use. */
export function openObjectCluster(
  endpoint: ObjectEndpoint,
  parts: StoreParts,
): Cluster & { health(): ClusterHealth } {
  const client = new ObjectClient(() => openStore(endpoint, parts), parts);
  const upstream = new RetryingUpstream(new ObjectUpstream(client, endpoint, parts.config), parts.clock);
  return {
    config: parts.config,
    instance: () => upstream,
    probe: async (_instanceName, signal) => {
      try {
        await client.probe(ownCall(signal));
      } catch (cause) {
        signal.throwIfAborted();
        const { code, message, isTransient } = StatusError.from(cause);
        // An outage's message names the cluster itself.
        if (isTransient) throw new StatusError(code, message.replace(`${client.name}: `, ''));
      }
    },
    bytesReceived: () => client.bytesReceived,
    health: () => client.health,
    disconnect: () => client.disconnect(),
    close: (reason) => client.close(reason),
  };
}
