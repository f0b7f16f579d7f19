import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import type { OpenBlob } from '../store/blob-store.js';
import type { Audience } from './asked.js';
import type { RouteChunks } from './chunks/route-chunks.js';
import type { RecentUse } from './recent-use.js';
import type { Relay } from './relay.js';
import type { UpstreamOperations } from '../upstream/upstream.js';

/** A route's blobs, read through the store. */
export interface RouteBlobs extends BlobAccess {
  /** Downloads the blob unless it is here, and opens it once its hash is checked. */
  open(digest: Digest, call: Call): Promise<OpenBlob>;
  /**
   * Downloads blobs that nobody has asked for yet, and gives those that this call fetched. One that the cluster
   * lacks is left out, and is not taken for a loss.
   */
  prefetch?(digests: readonly Digest[], call: Call): Promise<Digest[]>;
  /** Like `findMissing`, for a client that may be asking about chunks: one within a blob counts, and stays there. */
  findUnreadable?(digests: readonly Digest[]): Promise<Digest[]>;
  /** Whether the cluster was seen to have the blob within `existenceFor`. Never true of a local route. */
  isKnownUpstream(digest: Digest): boolean;
  /** Until when the existence cache vouches for the blob. A past time if it does not. */
  knownUpstreamUntilMs?(digest: Digest): number;
  /** Like `findMissing`, but a copy here never counts. A local route has no cluster, which so lacks them all. */
  findMissingUpstream(digests: readonly Digest[], call: Call): Promise<Digest[]>;
  /** Whether the cluster is offline by choice, or has been for so long that a build should not count on it. */
  isOfflineForLong?(): boolean;
  /** When the cluster was last found to have lost a blob. What the existence cache said until then is void. */
  lastLossAtMs?(): number;
  /**
   * Asks the cluster afresh, puts back the lost blobs that are here and that it once supplied or was sent, and
   * gives those of `digests` that it has now. A local route gives none.
   */
  repair(digests: readonly Digest[], call: Call): Promise<Digest[]>;
  /** For a caller that had reason to expect a blob and got NOT_FOUND: voids all that is cached about the cluster. */
  reportLoss?(): Promise<void>;
}

export type InlineHints = Pick<
  re.IGetActionResultRequest,
  'inlineStdout' | 'inlineStderr' | 'inlineOutputFiles'
>;

export interface RouteResults {
  /** Nothing is a miss. `request` says what to inline. */
  get(action: Digest, call: Call, request?: re.IGetActionResultRequest): Promise<re.ActionResult | undefined>;
  update(action: Digest, request: re.UpdateActionResultRequest, call: Call): Promise<re.IActionResult>;
}

/** A route's operations. Requests bear the executor's own names, and answers bear routed ones. */
export interface RouteOperations extends UpstreamOperations {
  /** WaitExecution. */
  watch(request: re.IWaitExecutionRequest, call: Call): AsyncIterable<longrunning.IOperation>;
}

/** Runs the actions of local routes. */
export interface LocalExecutor {
  execute(
    route: Route,
    action: Digest,
    request: re.ExecuteRequest,
    call: Call,
  ): AsyncIterable<longrunning.IOperation>;
  operationsOf(route: Route): RouteOperations;
}

/** How a file came by its blob: by naming it on the route, which is the default, or by being written. */
export type BlobOrigin = 'named' | 'written';

/** Where an instance name leads: to a namespace on this machine, or to an instance of a cluster. */
export interface Route {
  /** Names the route in stored rows, so it never changes. See `Routes.byKey`. */
  readonly key: string;
  /** The prefix of its cluster, or nothing for a local route. */
  readonly cluster: string | undefined;
  /** The instance name as the cluster sees it, or that of the local namespace. */
  readonly instance: string;
  /** Whether an upload lets guests read the blob, and so matters even if the store has it. */
  readonly publishesUploads?: boolean;
  /** Only a route that a client is given has these two: who hears of its requests, and the route without them. */
  readonly audience?: Audience;
  readonly unobserved?: Route;
  readonly blobs: RouteBlobs;
  readonly chunks: Pick<RouteChunks, 'split' | 'splice'>;
  readonly results: RouteResults;
  /** A route that runs no actions may have none. */
  readonly operations?: RouteOperations;
  /** Whether the store has the only copy that this route can count on, so that a file must pin it. */
  isOnlyCopyHere(digest: Digest, origin?: BlobOrigin): boolean;
  /** Where the cluster keeps blobs by hash alone, as a bucket does: the size of one, or nothing if it is not there. */
  readonly sizeOf?: (hash: string, call: Call) => Promise<number | undefined>;
  /** Only a guest's route has this: whether its caller may learn that the store holds a blob. */
  mayReveal?(digest: Digest): boolean;
  /** What clientd can do on this route. */
  capabilities(call: Call): Promise<re.IServerCapabilities>;
  /** The operations' names carry the route. See `Routes.operationsOf`. */
  execute(action: Digest, request: re.ExecuteRequest, call: Call): AsyncIterable<longrunning.IOperation>;
}

export interface Routes {
  /** The configured clusters' prefixes. */
  readonly prefixes: readonly string[];
  /** Guests have none. */
  readonly relay?: Relay;
  readonly recent: RecentUse;
  /**
   * `authority` is the host that the caller believes it is calling. It picks the cluster when it names a remote
   * host, and is otherwise ignored. A name that leads nowhere is INVALID_ARGUMENT, and lists the routes.
   */
  resolve(instanceName: string, authority?: string): Route;
  /** For a name that may be a mere guess: unlike `resolve`, this does not count as a use of the instance. */
  find(instanceName: string): Route | undefined;
  /** FAILED_PRECONDITION if the route's cluster is no longer configured. */
  byKey(key: string): Route;
  /** Where a routed name leads. NOT_FOUND if nowhere, which tells the client to execute again. */
  operationsOf(operationName: string): { operations: RouteOperations; upstreamName: string };
}
