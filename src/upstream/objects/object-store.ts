import type { Clock } from '../../base/clock.js';
import type { ClusterConfig } from '../../config/config.js';
import type { Call } from '../../reapi/call.js';
import type { ClusterCredentials } from '../credentials/cluster-credentials.js';
import type { UpstreamTimeouts } from '../upstream.js';

export interface ObjectInfo {
  /** Of the whole object as it is stored. Nothing if the server does not say. */
  readonly sizeBytes: number | undefined;
}

export interface ObjectBody extends ObjectInfo {
  /** From the offset to the end. A reader that stops early aborts the call's signal. */
  readonly chunks: AsyncIterable<Uint8Array>;
}

/** Exactly `sizeBytes`: in memory, or as a stream that can be read once. */
export interface ObjectContent {
  readonly sizeBytes: number;
  readonly bytes: Uint8Array | AsyncIterable<Uint8Array>;
}

/**
 * A bucket, an HTTP cache or a folder. Keys are whole: the URL's prefix is in them. Each method tries once and ends
 * when `call.signal` aborts; the caller bounds, times and retries the calls, and names the cluster in their errors.
 *
 * `undefined` means that the bucket is there and lacks the object. All else is a `StatusError` with no secret in it:
 * FAILED_PRECONDITION for a missing bucket, UNAUTHENTICATED or PERMISSION_DENIED for a refusal, RESOURCE_EXHAUSTED
 * for no room, and UNAVAILABLE for the network, throttling or a server's fault.
 */
export interface ObjectStore {
  /** `offset` is 0, or within the object. */
  get(key: string, offset: number, call: Call): Promise<ObjectBody | undefined>;
  head(key: string, call: Call): Promise<ObjectInfo | undefined>;
  /** Replaces the object whole. If the stream throws, nothing is stored. */
  put(key: string, content: ObjectContent, call: Call): Promise<void>;
  /** Puts off the expiry of an object that was just used. Called at most hourly for a key; a failure is ignored. */
  touch?(key: string, call: Call): Promise<void>;
  /** One cheap request that needs no more rights than reading does. Only a transient failure means offline. */
  probe(call: Call): Promise<void>;
  /** Later calls get new connections. */
  disconnect?(): void;
  close(): void;
}

/** What a store is made from. */
export interface StoreParts {
  readonly config: ClusterConfig;
  readonly clock: Clock;
  readonly timeouts: UpstreamTimeouts;
  /** The cluster's `headers`, `credentialHelper` and `netrc`. A cloud's own chain takes their place. */
  readonly credentials: ClusterCredentials;
}
