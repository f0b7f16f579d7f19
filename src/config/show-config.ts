import type { ClusterConfig, Config, HeaderSource, ProxyConfig } from './config.js';
import { hostAndPort } from './host-and-port.js';
import { spellDuration, spellSize } from './units.js';

/** Stands where a secret was. */
export const REDACTED = 'REDACTED';

function showProxy(proxy: ProxyConfig | undefined): string | false {
  if (!proxy) return false;
  return `http://${proxy.authorization ? `${REDACTED}:${REDACTED}@` : ''}${hostAndPort(proxy)}`;
}

function showHeader({ value, file, env, prefix }: HeaderSource): unknown {
  if (value && prefix === undefined) return REDACTED;
  return { value: value && REDACTED, file, env: env?.name, prefix };
}

function showSize(sizeBytes: number | undefined): string | undefined {
  return sizeBytes === undefined ? undefined : spellSize(sizeBytes);
}

function showCluster(cluster: ClusterConfig): unknown {
  const { bes, keepaliveMs, headers, credentialHelper: helper, netrc, uploadQueue: queue } = cluster;
  const servers = [cluster, bes].filter((server) => server && 'host' in server.endpoint);
  const proxies = new Set(servers.map((server) => showProxy(server?.proxy)));
  const requiredNetrc = netrc?.isRequired ? netrc.path : undefined;
  return {
    url: cluster.url,
    readOnly: cluster.readOnly,
    shared: cluster.shared,
    uploads: cluster.uploads,
    uploadQueue: queue && {
      maxSize: showSize(queue.maxSizeBytes),
      maxBlobSize: showSize(queue.maxBlobSizeBytes),
      maxBytesPerSecond: showSize(queue.maxBytesPerSecond),
    },
    storageMode: cluster.storageMode,
    bes: bes?.url,
    tls: cluster.tls,
    s3: cluster.s3,
    gcs: cluster.gcs,
    azblob: cluster.azblob,
    // Only the environment can give the two URLs different proxies, and no key says that.
    proxy: proxies.size === 1 ? [...proxies][0] : undefined,
    keepalive: keepaliveMs === undefined ? undefined : spellDuration(keepaliveMs),
    maxCalls: cluster.maxCalls,
    headers:
      headers && Object.fromEntries(Object.entries(headers).map(([name, from]) => [name, showHeader(from)])),
    forwardHeaders: cluster.forwardHeaders,
    credentialHelper: helper && { path: helper.path, timeout: spellDuration(helper.timeoutMs) },
    netrc: netrc ? requiredNetrc : false,
  };
}

/** A config in the keys that users write, for `JSON.stringify`. It reads back as the same config, less its secrets. */
export function showConfig({
  clusters,
  cache,
  mount,
  outputs,
  execution,
  grpc,
  http,
  sharing,
  metrics,
  log,
}: Config): Record<string, unknown> {
  return {
    clusters: Object.fromEntries(clusters.map((cluster) => [cluster.prefix, showCluster(cluster)])),
    cache: { maxSize: spellSize(cache.maxSizeBytes), existenceFor: spellDuration(cache.existenceForMs) },
    mount: mount && {
      path: mount.path,
      driver: mount.driver,
      allowOther: mount.allowOther,
      prefetch: mount.prefetch,
      retryFor: spellDuration(mount.retryForMs),
    },
    outputs: { keepFor: spellDuration(outputs.keepForMs) },
    execution,
    grpc: { listen: grpc.listen.map(hostAndPort) },
    http: { listen: http.listen.map(hostAndPort) },
    sharing: { ...sharing, tls: sharing.tls ?? false, htpasswd: sharing.htpasswd ?? false },
    metrics: { labels: Object.fromEntries(metrics.labels.map(({ name, ...keys }) => [name, keys])) },
    log,
  };
}
