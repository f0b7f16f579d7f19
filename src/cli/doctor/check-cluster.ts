import { randomBytes } from 'node:crypto';
import { systemClock } from '../../base/clock.js';
import { Code, StatusError, unavailable } from '../../base/status-error.js';
import { RoutingTable } from '../../cache/routing-table.js';
import type { ClusterConfig, Config } from '../../config/config.js';
import { isObjectEndpoint } from '../../config/object-endpoint.js';
import { ownCall } from '../../reapi/call.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import type { admin, re } from '../../reapi/messages.js';
import { Capabilities, ContentAddressableStorage, type Method } from '../../reapi/methods.js';
import { isRefusal } from '../../upstream/cluster-error.js';
import { openCluster } from '../../upstream/open-cluster.js';
import { DEFAULT_TIMEOUTS, clusterName } from '../../upstream/upstream.js';
import { DaemonClient } from '../daemon-client.js';
import { type Finding, type Verdict, fault } from './check.js';

const CALL_TIMEOUT_MS = 8000;

type Ask = <Request, Response>(
  method: Method<Request, unknown, never, Response>,
  request: NoInfer<Request>,
) => Promise<Response>;

function refusalOfCapabilities(message: string): Finding {
  const remedy = 'check that the URL is that of a Remote Execution API cache, and check the instance name';
  return fault('cluster-capabilities', message, remedy);
}

/** The daemon passes on only a code and a message, so both ways of asking are judged by those. */
function classify(error: StatusError, cluster: ClusterConfig): Finding {
  const message = error.message.replace(`${clusterName(cluster)}: `, '');
  if (/the library \S+ is not installed/.test(message)) {
    return fault('cluster-library', message, 'install it as you did clientd, then run "clientd restart"');
  }
  if (/name resolution failed|ENOTFOUND|EAI_AGAIN/i.test(message)) {
    return fault('cluster-name', message, "check the host's spelling, and your DNS or VPN");
  }
  if (/\bTLS\b|\btls\.|certificate/.test(message)) {
    return fault('cluster-tls', message, "check the URL's scheme, and the cluster's tls keys");
  }
  if (isObjectEndpoint(cluster.endpoint) && !error.isTransient) {
    return isRefusal(error)
      ? fault(
          'cluster-credentials',
          message,
          'check the credentials that the daemon has, and what they allow',
        )
      : fault('cluster-capabilities', message, 'check the URL, and that its bucket or folder exists');
  }
  if (isRefusal(error)) {
    const remedy = cluster.credentialHelper
      ? "check that the daemon can run the credentialHelper, and log in with the helper's tool"
      : 'run a build with a new token, or give the cluster a credentialHelper or headers';
    return fault('cluster-credentials', message, remedy);
  }
  if (!error.isTransient) return refusalOfCapabilities(message);
  const remedy = "check that the cluster is up, and check the URL's scheme and port, and any proxy or VPN";
  return fault('cluster-connection', message, remedy);
}

function describe({ executionCapabilities }: re.IServerCapabilities): string {
  return executionCapabilities?.execEnabled ? 'caches and executes' : 'caches, and does not execute';
}

async function interview(ask: Ask, instanceName: string): Promise<Verdict> {
  const capabilities = await ask(Capabilities.getCapabilities, { instanceName });
  const announced = capabilities.cacheCapabilities?.digestFunctions ?? [];
  const fn = DigestFunction.all.find(({ id }) => announced.includes(id));
  if (!fn) return [refusalOfCapabilities('it announces no cache with a digest function that clientd knows')];
  // Many servers tell their capabilities to anyone. No cache can answer for a blob that nobody has.
  const blobDigests = [{ hash: randomBytes(fn.hashBytes).toString('hex'), sizeBytes: 1 }];
  await ask(ContentAddressableStorage.findMissingBlobs, { instanceName, blobDigests, digestFunction: fn.id });
  return describe(capabilities);
}

async function askDirectly(cluster: ClusterConfig, instance: string, signal: AbortSignal): Promise<Verdict> {
  const timeouts = { ...DEFAULT_TIMEOUTS, connectMs: CALL_TIMEOUT_MS, answerMs: CALL_TIMEOUT_MS };
  const opened = openCluster(cluster, systemClock, timeouts);
  try {
    if (isObjectEndpoint(cluster.endpoint))
      return describe(await opened.instance(instance).capabilities(ownCall(signal)));
    return await interview(
      (method, request) => opened.relay.unary(method, request, ownCall(signal)),
      instance,
    );
  } finally {
    opened.close();
  }
}

async function askThrough(
  daemon: DaemonClient,
  cluster: ClusterConfig,
  instanceName: string,
): Promise<Verdict> {
  const ask: Ask = (method, request) => daemon.unary(method, request, { timeoutMs: CALL_TIMEOUT_MS });
  const verdict = await interview(ask, instanceName);
  // The daemon answers in the place of a cluster that is offline.
  const { outage, problem } =
    (await daemon.status()).clusters.find(({ prefix }) => prefix === cluster.prefix) ?? {};
  if (!outage) return verdict;
  if (outage.isForced) return 'it is offline by choice; "clientd online" undoes that';
  throw unavailable(outage.cause || problem || 'it is offline');
}

/** The cluster's own name for the instance that Bazel's flags choose, if they choose this cluster. */
function chosenInstance(
  name: string | undefined,
  { prefix }: ClusterConfig,
  config: Config,
): string | undefined {
  try {
    const address = name === undefined ? undefined : new RoutingTable(config.clusters).lookUp(name);
    return address?.cluster === prefix ? address.instance : undefined;
  } catch {
    // The check of Bazel's flags reports it.
    return undefined;
  }
}

export async function checkCluster(
  cluster: ClusterConfig,
  config: Config,
  { status, instanceName }: { status?: admin.Status; instanceName?: string },
  signal: AbortSignal,
): Promise<Verdict> {
  if (
    status &&
    !status.clusters.some(({ prefix, url }) => prefix === cluster.prefix && url === cluster.url)
  ) {
    return [fault('cluster-not-loaded', 'the running daemon does not have it', 'run "clientd reload"')];
  }
  const instance = chosenInstance(instanceName, cluster, config) ?? '';
  try {
    if (!status) return await askDirectly(cluster, instance, signal);
    const routed = [cluster.prefix, instance].filter(Boolean).join('/');
    return await DaemonClient.with((daemon) => askThrough(daemon, cluster, routed));
  } catch (cause) {
    const error = StatusError.from(cause);
    const wantsInstance =
      instance === '' && error.code === Code.INVALID_ARGUMENT && /instance/i.test(error.message);
    if (wantsInstance)
      return 'it answers, but wants an instance name; check again in a workspace that sets one';
    return [classify(error, cluster)];
  }
}
