import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { longrunning, re } from '../reapi/messages.js';
import type { OpenBlob } from '../store/blob-store.js';

/** A route's blobs, read through the store. */
export interface RouteBlobs extends BlobAccess {
  /** Downloads the blob unless it is here, and opens it once its hash is checked. */
  open(digest: Digest, call: Call): Promise<OpenBlob>;
  /** Whether the cluster was seen to have the blob within `existenceFor`. Never true of a local route. */
  isKnownUpstream(digest: Digest): boolean;
}

export interface RouteResults {
  /** Nothing is a miss. */
  get(action: Digest, call: Call): Promise<re.ActionResult | undefined>;
  update(action: Digest, request: re.UpdateActionResultRequest, call: Call): Promise<re.IActionResult>;
}

/** Where an instance name leads: to a namespace on this machine, or to an instance of a cluster. */
export interface Route {
  /** Names the route in stored rows, so it never changes. See `Routes.byKey`. */
  readonly key: string;
  /** The prefix of its cluster, or nothing for a local route. */
  readonly cluster: string | undefined;
  /** The instance name as the cluster sees it, or that of the local namespace. */
  readonly instance: string;
  readonly blobs: RouteBlobs;
  readonly results: RouteResults;
  /** What clientd can do on this route. */
  capabilities(call: Call): Promise<re.IServerCapabilities>;
  /** The operations' names carry the route. See `Routes.waitExecution`. */
  execute(action: Digest, request: re.ExecuteRequest, call: Call): AsyncIterable<longrunning.IOperation>;
}

export interface Routes {
  /** The configured clusters' prefixes. */
  readonly prefixes: readonly string[];
  /**
   * `authority` is the host that the caller believes it is calling. It picks the cluster when it names a remote
   * host, and is otherwise ignored. A name that leads nowhere is INVALID_ARGUMENT, and lists the routes.
   */
  resolve(instanceName: string, authority?: string): Route;
  /** FAILED_PRECONDITION if the route's cluster is no longer configured. */
  byKey(key: string): Route;
  waitExecution(operationName: string, call: Call): AsyncIterable<longrunning.IOperation>;
}
