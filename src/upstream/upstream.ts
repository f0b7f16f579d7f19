import type { StatusError } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { FastCdcParams } from '../reapi/fast-cdc.js';
import type { longrunning, protobuf, re } from '../reapi/messages.js';

export interface UpstreamResults {
  /** Nothing is a miss. The fields of `request` that we do not know go on; nothing is asked to be inlined. */
  get(action: Digest, call: Call, request?: re.IGetActionResultRequest): Promise<re.ActionResult | undefined>;
  update(action: Digest, request: re.UpdateActionResultRequest, call: Call): Promise<re.ActionResult>;
}

export interface UpstreamOperations {
  get(request: longrunning.IGetOperationRequest, call: Call): Promise<longrunning.Operation>;
  wait(request: longrunning.IWaitOperationRequest, call: Call): Promise<longrunning.Operation>;
  list(request: longrunning.IListOperationsRequest, call: Call): Promise<longrunning.ListOperationsResponse>;
  cancel(request: longrunning.ICancelOperationRequest, call: Call): Promise<protobuf.IEmpty>;
  delete(request: longrunning.IDeleteOperationRequest, call: Call): Promise<protobuf.IEmpty>;
}

export interface UpstreamExecutor {
  readonly operations: UpstreamOperations;
  execute(request: re.ExecuteRequest, call: Call): AsyncIterable<longrunning.Operation>;
  wait(request: re.IWaitExecutionRequest, call: Call): AsyncIterable<longrunning.Operation>;
}

export interface ChunkSupport {
  readonly splits: boolean;
  readonly splices: boolean;
  readonly params: FastCdcParams | undefined;
}

export interface ChunkList {
  readonly chunks: Digest[];
  readonly isFastCdc: boolean;
}

/** A split or a splice is tried once: the caller has the plain transfer to fall back on. */
export interface UpstreamChunks {
  support(call: Call): Promise<ChunkSupport>;
  /** The sizes add up, but nothing is hashed. */
  split(digest: Digest, call: Call): Promise<ChunkList>;
  splice(digest: Digest, list: ChunkList, call: Call): Promise<void>;
}

/** One instance of a cluster, whatever protocol it speaks. Its errors name the cluster. */
export interface Upstream {
  /**
   * Nothing is hashed here: the caller checks what it reads and what it writes. `write` is tried once, because
   * only the caller can produce the chunks again.
   */
  readonly blobs: BlobAccess;
  /** Nothing if the protocol has no SplitBlob and SpliceBlob. */
  readonly chunks: UpstreamChunks | undefined;
  readonly results: UpstreamResults;
  /** A plain cache has none. */
  readonly executor: UpstreamExecutor | undefined;
  capabilities(call: Call): Promise<re.IServerCapabilities>;
  /** Where blobs are kept by hash alone: the size of one, or nothing if it is not there. */
  sizeOf?(hash: string, call: Call): Promise<number | undefined>;
}

/** What a cluster's instances share: its connection and its limits. */
export interface Cluster {
  readonly config: ClusterConfig;
  instance(name: string): Upstream;
  /**
   * Asks something cheap, once, in a way that other calls cannot hold up. Resolves on any answer that shows the
   * cluster to be there, a refusal too. It has no time limit but `signal`.
   */
  probe(instanceName: string, signal: AbortSignal): Promise<void>;
  /** Rises whenever bytes arrive, a probe's too. It may fall when a connection ends. */
  bytesReceived(): number;
  /** Later calls get new connections. */
  disconnect(): void;
  /** Calls in flight, and later ones, fail with `reason`. */
  close(reason?: StatusError): void;
}

export interface UpstreamTimeouts {
  readonly connectMs: number;
  /** For the answer to a single request, which can carry a whole batch. */
  readonly answerMs: number;
  /** For progress on a blob's stream. */
  readonly stallMs: number;
  /** For any byte at all while a call waits, before the cluster counts as offline. */
  readonly silenceMs?: number;
}

/** A stalled read must be resumed well before Bazel gives up on 60 s of silence. */
export const DEFAULT_TIMEOUTS: UpstreamTimeouts = { connectMs: 10_000, answerMs: 60_000, stallMs: 25_000 };

/** For messages. */
export function clusterName({ prefix, url, displayName }: ClusterConfig): string {
  if (displayName !== undefined) return displayName;
  return prefix === '' ? `the default cluster (${url})` : `cluster "${prefix}" (${url})`;
}
