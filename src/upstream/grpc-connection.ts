import { existsSync, readFileSync } from 'node:fs';
import { ChannelCredentials, type ChannelOptions, Client, connectivityState } from '@grpc/grpc-js';
import { untilAborted } from '../base/clock.js';
import { unavailable } from '../base/status-error.js';
import type { Endpoint } from '../config/config.js';
import { isLoopback } from './is-loopback.js';

const MIN_REDIAL_INTERVAL_MS = 100;
const ROOT_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

const OPTIONS: ChannelOptions = {
  // The default of 64 KiB allows only that much per round trip.
  'grpc-node.flow_control_window': 8 * 1024 * 1024,
  'grpc.max_receive_message_length': 16 * 1024 * 1024,
  // We retry above; grpc-js would keep a copy of every upload to do so.
  'grpc.enable_retries': 0,
  'grpc.enable_channelz': 0,
  'grpc.service_config_disable_resolution': 1,
  // A shared subchannel would hand its backoff on to the next client.
  'grpc.use_local_subchannel_pool': 1,
};

/** Keeps a grpc-js client connected to one endpoint. */
export class GrpcConnection {
  private client: Client | undefined;
  private credentials: ChannelCredentials | undefined;
  private connecting: Promise<Client> | undefined;
  private dialledAtMs = 0;
  private isClosed = false;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly timeoutMs: number,
  ) {}

  /** A client that is connected, or that has just failed to connect and will tell a call why. */
  async get(signal: AbortSignal): Promise<Client> {
    if (this.isClosed) throw unavailable('clientd is stopping');
    if (this.client && stateOf(this.client) === connectivityState.READY) return this.client;
    this.connecting ??= this.connect().finally(() => (this.connecting = undefined));
    return untilAborted(this.connecting, signal);
  }

  close(): void {
    this.isClosed = true;
    this.drop();
  }

  private drop(): void {
    this.client?.close();
    this.client = undefined;
  }

  private async connect(): Promise<Client> {
    // After a failure grpc-js refuses calls for up to two minutes of backoff. A new client tries at once.
    const hasFailed = this.client && stateOf(this.client) === connectivityState.TRANSIENT_FAILURE;
    if (hasFailed && performance.now() - this.dialledAtMs >= MIN_REDIAL_INTERVAL_MS) this.drop();
    const client = (this.client ??= this.dial());
    const channel = client.getChannel();
    const deadline = Date.now() + this.timeoutMs;
    for (;;) {
      const state = channel.getConnectivityState(true);
      if (state === connectivityState.SHUTDOWN) throw unavailable('clientd is stopping');
      if (state === connectivityState.READY || state === connectivityState.TRANSIENT_FAILURE) return client;
      if (stateOf(client) !== state) continue;
      const timeout = await new Promise((resolve) =>
        channel.watchConnectivityState(state, deadline, resolve),
      );
      if (timeout) {
        this.drop();
        throw unavailable(`no connection after ${this.timeoutMs} ms`);
      }
    }
  }

  private dial(): Client {
    const { endpoint } = this;
    this.dialledAtMs = performance.now();
    if (endpoint.kind === 'unix') {
      return new Client(`unix:${endpoint.path}`, ChannelCredentials.createInsecure(), OPTIONS);
    }
    this.credentials ??= endpoint.tls
      ? ChannelCredentials.createSsl(systemRoots())
      : ChannelCredentials.createInsecure();
    const host = endpoint.host.replace(/^\[|\]$/g, '');
    const target = `dns:${host.includes(':') ? `[${host}]` : host}:${endpoint.port}`;
    return new Client(target, this.credentials, {
      ...OPTIONS,
      'grpc.enable_http_proxy': isLoopback(host) ? 0 : 1,
    });
  }
}

function stateOf(client: Client): connectivityState {
  return client.getChannel().getConnectivityState(false);
}

/** Node's built-in roots, which serve where there is no bundle, lack those that an administrator added. */
function systemRoots(): Buffer | null {
  const bundle = process.env.SSL_CERT_FILE || ROOT_BUNDLES.find((path) => existsSync(path));
  return bundle === undefined ? null : readFileSync(bundle);
}
