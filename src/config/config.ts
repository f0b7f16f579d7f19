import type { LogLevel } from '../base/log.js';
import type { Secret } from './secret.js';

/** Where a gRPC server listens. */
export type GrpcEndpoint =
  | { readonly kind: 'tcp'; readonly host: string; readonly port: number; readonly tls: boolean }
  | { readonly kind: 'unix'; readonly path: string };

/** A Bazel HTTP cache. Here and in a bucket, `prefix` has no slash at either end, and may be empty. */
export interface HttpEndpoint {
  readonly kind: 'http';
  readonly host: string;
  readonly port: number;
  readonly tls: boolean;
  readonly prefix: string;
}

export interface BucketEndpoint {
  readonly kind: 's3' | 'gs' | 'azblob';
  /** Azure calls it a container. */
  readonly bucket: string;
  readonly prefix: string;
}

export interface S3Config {
  readonly endpoint?: string;
  readonly region?: string;
  readonly profile?: string;
  readonly pathStyle?: boolean;
}

export interface GcsConfig {
  readonly endpoint?: string;
  readonly anonymous?: boolean;
  /** The `daysSinceCustomTime` of the bucket's lifecycle rule. */
  readonly ttl_days?: number;
}

export interface AzureConfig {
  readonly endpoint?: string;
  readonly account?: string;
}

export type ObjectEndpoint = HttpEndpoint | BucketEndpoint | { readonly kind: 'file'; readonly path: string };

/** Where a cluster is. */
export type Endpoint = GrpcEndpoint | ObjectEndpoint;

/** Paths of PEM files, and the name to expect in the cluster's certificate. */
export interface TlsConfig {
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
  readonly serverName?: string;
}

/** An HTTP proxy that takes CONNECT. */
export interface ProxyConfig {
  readonly host: string;
  readonly port: number;
  readonly authorization?: Secret;
}

/** Where a fixed header's value is. One of `value`, `file` and `env` is set. */
export interface HeaderSource {
  readonly value?: Secret;
  readonly file?: string;
  readonly env?: { readonly name: string; readonly value: Secret };
  /** Goes in front of the value, as "Bearer " does. */
  readonly prefix?: string;
}

export interface ClusterConfig {
  /** The instance name prefix that picks this cluster. The default cluster's is empty. */
  readonly prefix: string;
  /** As the user wrote it, for messages. */
  readonly url: string;
  /** What messages call it, where it is not a configured cluster. */
  readonly displayName?: string;
  readonly endpoint: Endpoint;
  /** Results built here stay here. */
  readonly readOnly?: boolean;
  /** Guests may use it. It then remembers no caller's credentials. */
  readonly shared?: boolean;
  /** With "background", an upload is acknowledged once it is stored here. */
  readonly uploads?: 'direct' | 'background';
  readonly uploadQueue?: Partial<Record<'maxSizeBytes' | 'maxBlobSizeBytes' | 'maxBytesPerSecond', number>>;
  /** How blobs are written to a store of objects. Both forms are read. */
  readonly storageMode?: 'zstd' | 'uncompressed';
  readonly s3?: S3Config;
  readonly gcs?: GcsConfig;
  readonly azblob?: AzureConfig;
  /** Where its build events go. */
  readonly bes?: { readonly url: string; readonly endpoint: Endpoint; readonly proxy?: ProxyConfig };
  readonly tls?: TlsConfig;
  readonly proxy?: ProxyConfig;
  /** 0 sends no pings. */
  readonly keepaliveMs?: number;
  readonly maxCalls?: Partial<Record<'requests' | 'downloads' | 'uploads' | 'executions', number>>;
  readonly headers?: Readonly<Record<string, HeaderSource>>;
  /** Callers' headers that hold credentials, beyond the well-known ones. */
  readonly forwardHeaders?: readonly string[];
  readonly credentialHelper?: { readonly path: string; readonly timeoutMs: number };
  readonly netrc?: { readonly path: string; readonly isRequired: boolean };
}

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

/** Paths of PEM files. */
export interface ServerTlsConfig {
  readonly cert: string;
  readonly key: string;
  /** Whoever has a certificate from this authority gets in. */
  readonly clientCa?: string;
}

/** Who besides the owner gets in over TCP, and to what. */
export interface SharingConfig {
  /** The instance names of the local routes that guests may use. */
  readonly namespaces: readonly string[];
  readonly tls?: ServerTlsConfig;
  readonly htpasswd?: string;
  readonly readOnlyUsers: readonly string[];
  /** What a caller with no password or certificate may do. */
  readonly anonymous: 'none' | 'read' | 'write';
  /** Further names that HTTP's Host header may give. */
  readonly hosts: readonly string[];
}

export interface CacheConfig {
  readonly directory: string;
  readonly maxSizeBytes: number;
  readonly existenceForMs: number;
}

export interface MountConfig {
  readonly path: string;
  readonly driver: 'kernel' | 'libfuse';
  readonly retryForMs: number;
  /** Lets other users and containers in, as far as each file's mode allows. */
  readonly allowOther: boolean;
  readonly prefetch: boolean;
}

/** A label of the request metrics, whose value comes from a request's header. */
export interface HeaderLabel {
  readonly name: string;
  /** In lower case. */
  readonly header: string;
  /** Any other counts as "other". */
  readonly values: readonly string[];
}

export interface MetricsConfig {
  readonly labels: readonly HeaderLabel[];
}

/** The configuration after checking: defaults filled in, units converted, paths absolute. */
export interface Config {
  readonly clusters: readonly ClusterConfig[];
  readonly cache: CacheConfig;
  readonly mount: MountConfig | false;
  readonly outputs: { readonly keepForMs: number };
  /** `auto` is one job for each core. */
  readonly execution: { readonly jobs: number | 'auto' };
  readonly socketPath: string;
  /** TCP addresses, beside the socket. */
  readonly grpc: { readonly listen: readonly ListenAddress[] };
  readonly http: { readonly listen: readonly ListenAddress[] };
  readonly sharing: SharingConfig;
  readonly metrics: MetricsConfig;
  readonly log: { readonly level: LogLevel };
}
