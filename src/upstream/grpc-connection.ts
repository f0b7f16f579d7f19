import { type ChannelOptions, Client, connectivityState } from '@grpc/grpc-js';
import { type Clock, untilAborted } from '../base/clock.js';
import { StatusError, unavailable, unimplemented } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import { hostAndPort } from '../config/host-and-port.js';
import { Handshake } from './handshake.js';
import { TlsFiles, type TlsMaterial } from './tls-files.js';

const MIN_REDIAL_INTERVAL_MS = 100;
const DEFAULT_KEEPALIVE_MS = 60_000;
const MAX_PING_TIMEOUT_MS = 20_000;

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
  'grpc.enable_http_proxy': 0,
};

/** One grpc-js client. Once replaced, it stays open for the calls that hold it. */
export class Link {
  readonly dialledAtMs = performance.now();
  private holders = 1;

  constructor(
    readonly client: Client,
    readonly handshake: Handshake,
    readonly material: TlsMaterial | undefined,
  ) {}

  get state(): connectivityState {
    return this.client.getChannel().getConnectivityState(false);
  }

  hold(): this {
    this.holders++;
    return this;
  }

  release(): void {
    if (--this.holders > 0) return;
    const isConnected = this.state === connectivityState.READY;
    this.client.close();
    if (!isConnected) this.handshake.destroySockets();
  }
}

/** Keeps a grpc-js client connected to one endpoint, with the certificates that are on disk now. */
export class GrpcConnection {
  private readonly tlsFiles: TlsFiles | undefined;
  private link: Link | undefined;
  private connecting: Promise<Link> | undefined;
  private isClosed = false;

  constructor(
    private readonly config: ClusterConfig,
    private readonly timeoutMs: number,
    clock: Clock,
  ) {
    const { endpoint, tls = {} } = config;
    if (endpoint.kind === 'tcp' && endpoint.tls) this.tlsFiles = new TlsFiles(tls, clock);
  }

  /** A link that is connected, or that has just failed to connect and will tell a call why. Release it. */
  async hold(signal: AbortSignal): Promise<Link> {
    const material = this.tlsFiles && (await untilAborted(this.tlsFiles.current(), signal));
    if (this.isClosed) throw unavailable('clientd is stopping');
    const { link } = this;
    if (link?.state === connectivityState.READY && link.material === material) return link.hold();
    this.connecting ??= this.connect(material).finally(() => (this.connecting = undefined));
    const connected = await untilAborted(this.connecting, signal);
    return connected === this.link ? connected.hold() : this.hold(signal);
  }

  close(): void {
    this.isClosed = true;
    this.drop();
  }

  get bytesReceived(): number {
    return this.link?.handshake.bytesReceived ?? 0;
  }

  /** The next call dials afresh. */
  drop(): void {
    this.link?.release();
    this.link = undefined;
  }

  private async connect(material: TlsMaterial | undefined): Promise<Link> {
    // After a failure grpc-js refuses calls for up to two minutes of backoff. A new client tries at once.
    const isSpent =
      this.link?.state === connectivityState.TRANSIENT_FAILURE &&
      performance.now() - this.link.dialledAtMs >= MIN_REDIAL_INTERVAL_MS;
    if (isSpent || this.link?.material !== material) this.drop();
    const link = (this.link ??= this.dial(material));
    const channel = link.client.getChannel();
    const deadline = Date.now() + this.timeoutMs;
    for (;;) {
      const state = channel.getConnectivityState(true);
      if (state === connectivityState.SHUTDOWN) throw unavailable('clientd is stopping');
      if (state === connectivityState.READY) {
        link.handshake.failure = undefined;
        return link;
      }
      if (state === connectivityState.TRANSIENT_FAILURE) {
        if (link.handshake.failure) throw StatusError.from(link.handshake.failure);
        return link;
      }
      if (link.state !== state) continue;
      const timeout = await new Promise((resolve) =>
        channel.watchConnectivityState(state, deadline, resolve),
      );
      // `hold` tells a link that was dropped meanwhile from a current one.
      if (link !== this.link) return link;
      if (timeout) {
        this.drop();
        throw unavailable(`no connection after ${this.timeoutMs} ms`);
      }
    }
  }

  private dial(material: TlsMaterial | undefined): Link {
    const { endpoint, proxy, tls, keepaliveMs = DEFAULT_KEEPALIVE_MS } = this.config;
    const options = { ...OPTIONS, ...keepaliveOptions(keepaliveMs) };
    if (endpoint.kind === 'unix') {
      const plain = new Handshake({ authority: 'localhost', proxy: undefined, tls: undefined });
      return new Link(new Client(`unix:${endpoint.path}`, plain, options), plain, undefined);
    }
    if (endpoint.kind !== 'tcp')
      throw unimplemented('a bucket, an HTTP cache or a folder takes no gRPC calls');
    const serverName = tls?.serverName ?? endpoint.host;
    const plan = { authority: hostAndPort(endpoint), proxy, tls: material && { ...material, serverName } };
    const handshake = new Handshake(plan);
    const client = new Client(`dns:${hostAndPort(proxy ?? endpoint)}`, handshake, {
      ...options,
      'grpc.default_authority': hostAndPort({ host: serverName, port: endpoint.port }),
    });
    return new Link(client, handshake, material);
  }
}

/** Pings go only while calls are open: servers hang up on a client that pings an idle connection. */
function keepaliveOptions(intervalMs: number): ChannelOptions {
  if (intervalMs === 0) return {};
  return {
    'grpc.keepalive_time_ms': intervalMs,
    'grpc.keepalive_timeout_ms': Math.min(intervalMs, MAX_PING_TIMEOUT_MS),
  };
}
