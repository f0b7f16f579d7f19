import type { Metadata } from '@grpc/grpc-js';
import { type Clock, untilAborted } from '../base/clock.js';
import { Code, StatusError } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import { ownCall } from '../reapi/call.js';
import { Capabilities } from '../reapi/methods.js';
import { clusterError, isServiceError } from './cluster-error.js';
import type { ClusterCredentials, Grant } from './credentials/cluster-credentials.js';
import { GrpcConnection } from './grpc-connection.js';
import { outgoingMetadata } from './outgoing-metadata.js';

/** Longer than any caller waits: its signal ends a probe. */
const CONNECT_MS = 120_000;

/** Asks a cluster for its capabilities on a new connection, where no upload is queued ahead of the question. */
export class GrpcProber {
  private readonly connections = new Set<GrpcConnection>();

  constructor(
    private readonly config: ClusterConfig,
    private readonly credentials: ClusterCredentials,
    private readonly clock: Clock,
  ) {}

  get bytesReceived(): number {
    return [...this.connections].reduce((sum, connection) => sum + connection.bytesReceived, 0);
  }

  /** See `Cluster.probe`. */
  async probe(instanceName: string, signal: AbortSignal): Promise<void> {
    const call = ownCall(signal);
    const grant = await this.grant(signal);
    const connection = new GrpcConnection(this.config, CONNECT_MS, this.clock);
    this.connections.add(connection);
    try {
      await ask(connection, instanceName, outgoingMetadata(call, grant?.headers ?? new Map()), signal);
    } catch (cause) {
      signal.throwIfAborted();
      const redact = (text: string): string => (grant ? this.credentials.redact(text, grant) : text);
      const error = isServiceError(cause) ? clusterError(cause, redact) : StatusError.from(cause);
      if (error.code === Code.UNAVAILABLE) throw error;
    } finally {
      this.connections.delete(connection);
      connection.close();
    }
  }

  /** A helper may need the network or the user, and a refusal is as good an answer as any. */
  private async grant(signal: AbortSignal): Promise<Grant | undefined> {
    if (this.config.credentialHelper) return undefined;
    return this.credentials.grant(ownCall(signal)).catch(() => undefined);
  }
}

async function ask(
  connection: GrpcConnection,
  instanceName: string,
  metadata: Metadata,
  signal: AbortSignal,
): Promise<void> {
  const { path, requestSerialize, responseDeserialize } = Capabilities.getCapabilities;
  const link = await connection.hold(signal);
  let stream: { cancel(): void } | undefined;
  const answer = new Promise<void>((resolve, reject) => {
    stream = link.client.makeUnaryRequest(
      path,
      requestSerialize,
      responseDeserialize,
      { instanceName },
      metadata,
      (error) => (error ? reject(error) : resolve()),
    );
  });
  try {
    await untilAborted(answer, signal);
  } finally {
    stream?.cancel();
    link.release();
  }
}
