import type { StatusError } from '../base/status-error.js';
import type { Digest } from './digest.js';

/** Request headers by lower-case name. Those whose name ends in `-bin` hold bytes. */
export type Headers = ReadonlyMap<string, readonly (string | Buffer)[]>;

/** For a caller that waits for a whole blob, and must tell a slow download from one that has stalled. */
export interface DownloadObserver {
  progressed(): void;
  /** An attempt failed. Another may follow. */
  failed(error: StatusError): void;
}

/** Room in the store that a write holds. */
export interface HeldRoom {
  offerRoom(reclaim: () => void): () => void;
}

/** Hears that a request was not answered by this machine alone. */
export interface ClusterTrace {
  /** With the blobs that the cluster was needed for, if it was for blobs. */
  neededCluster(digests?: readonly Digest[]): void;
}

/** What travels with a request through the layers. */
export interface Call {
  /** Aborts when nobody wants the answer any more. */
  readonly signal: AbortSignal;
  /** The caller's headers. They can hold credentials: never log or store them. */
  readonly headers: Headers;
  /** Set when the caller cannot retry for itself, as with the mount: how long to retry transient failures. */
  readonly retryForMs?: number;
  readonly observer?: DownloadObserver;
  readonly trace?: ClusterTrace;
  /** For a write that can pause: hears that its bytes go into the store, and so hold no call to a cluster. */
  readonly onRoomTaken?: (room: HeldRoom) => void;
}

const NO_HEADERS: Headers = new Map();

/** A call that the daemon makes on its own behalf. */
export function ownCall(signal: AbortSignal, retryForMs?: number): Call {
  return { signal, headers: NO_HEADERS, retryForMs };
}
