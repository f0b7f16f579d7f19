import type { LogLevel } from '../base/log.js';

/** Where a cluster listens. */
export type Endpoint =
  | { readonly kind: 'tcp'; readonly host: string; readonly port: number; readonly tls: boolean }
  | { readonly kind: 'unix'; readonly path: string };

export interface ClusterConfig {
  /** The instance name prefix that picks this cluster. The default cluster's is empty. */
  readonly prefix: string;
  /** As the user wrote it, for messages. */
  readonly url: string;
  readonly endpoint: Endpoint;
  /** Results built here stay here. */
  readonly readOnly?: boolean;
  /** Where its build events go. */
  readonly bes?: { readonly url: string; readonly endpoint: Endpoint };
}

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

export interface CacheConfig {
  readonly directory: string;
  readonly maxSizeBytes: number;
  readonly existenceForMs: number;
}

export interface MountConfig {
  readonly path: string;
  readonly driver: 'kernel';
  readonly retryForMs: number;
}

/** The configuration after checking: defaults filled in, units converted, paths absolute. */
export interface Config {
  readonly clusters: readonly ClusterConfig[];
  readonly cache: CacheConfig;
  readonly mount: MountConfig | false;
  readonly socketPath: string;
  /** TCP addresses, beside the socket. */
  readonly grpc: { readonly listen: readonly ListenAddress[] };
  readonly log: { readonly level: LogLevel };
}
