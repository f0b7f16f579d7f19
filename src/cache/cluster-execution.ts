import type { Log } from '../base/log.js';
import { Code, StatusError, unimplemented } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import {
  encode,
  fromStatusMessage,
  holds,
  type longrunning,
  type protobuf,
  re,
  unpack,
} from '../reapi/messages.js';
import type { UpstreamExecutor } from '../upstream/upstream.js';
import { actionInputs } from './action-inputs.js';
import type { CachedResults } from './cached-results.js';
import type { ExistenceCachingBlobs } from './existence-caching-blobs.js';
import { inline } from './inlining-results.js';
import { missingBlobs } from './missing-blobs.js';
import { namedBlobs } from './named-blobs.js';
import type { Repairer } from './repairer.js';
import { routedOperationName, routedStreamName } from './route-address.js';
import type { InlineHints, RouteOperations } from './route.js';

/** buildbox-casd reports a missing input file as INTERNAL. */
const MAY_LACK_INPUTS = new Set<Code>([Code.FAILED_PRECONDITION, Code.NOT_FOUND, Code.INTERNAL]);

export interface ClusterExecutionParts {
  readonly routeKey: string;
  /** The cluster, for messages. */
  readonly name: string;
  readonly executor: UpstreamExecutor | undefined;
  /** Read through the store. */
  readonly blobs: BlobAccess;
  readonly remote: ExistenceCachingBlobs;
  readonly results: CachedResults;
  readonly repairer: Repairer;
  readonly log: Log;
}

/** Runs actions on a cluster and follows them, under names that lead back to the route. */
export class ClusterExecution implements RouteOperations {
  constructor(private readonly parts: ClusterExecutionParts) {}

  /** An action that failed for want of blobs that we could all put back is run a second time. */
  async *execute(
    action: Digest,
    request: re.ExecuteRequest,
    call: Call,
  ): AsyncIterable<longrunning.Operation> {
    // The run may replace the cluster's result.
    this.parts.results.forget(action);
    let isRestored = false;
    try {
      for await (const operation of this.executor().execute(request, call)) {
        isRestored = await this.restore(failureOf(operation), action, call);
        if (isRestored) break;
        yield await this.withOutputs(this.routed(operation, action), action, request, call);
      }
    } catch (error) {
      isRestored = await this.restore(StatusError.from(error), action, call);
      if (!isRestored) throw error;
    }
    if (!isRestored) return;
    for await (const operation of this.follow(this.executor().execute(request, call), call, action)) {
      yield await this.withOutputs(operation, action, request, call);
    }
  }

  watch(request: re.IWaitExecutionRequest, call: Call): AsyncIterable<longrunning.Operation> {
    return this.follow(this.executor().wait(request, call), call);
  }

  async get(request: longrunning.IGetOperationRequest, call: Call): Promise<longrunning.Operation> {
    return this.noted(await this.executor().operations.get(request, call), call);
  }

  async wait(request: longrunning.IWaitOperationRequest, call: Call): Promise<longrunning.Operation> {
    return this.noted(await this.executor().operations.wait(request, call), call);
  }

  /** Old failures in a list say nothing about what the cluster has now, so only names change. */
  async list(
    request: longrunning.IListOperationsRequest,
    call: Call,
  ): Promise<longrunning.ListOperationsResponse> {
    const response = await this.executor().operations.list(request, call);
    for (const operation of response.operations) this.rename(operation);
    return response;
  }

  cancel(request: longrunning.ICancelOperationRequest, call: Call): Promise<protobuf.IEmpty> {
    return this.executor().operations.cancel(request, call);
  }

  delete(request: longrunning.IDeleteOperationRequest, call: Call): Promise<protobuf.IEmpty> {
    return this.executor().operations.delete(request, call);
  }

  private executor(): UpstreamExecutor {
    const { executor, name } = this.parts;
    if (!executor) throw unimplemented(`${name} is a cache and runs no actions`);
    return executor;
  }

  private async *follow(
    operations: AsyncIterable<longrunning.Operation>,
    call: Call,
    action?: Digest,
  ): AsyncIterable<longrunning.Operation> {
    try {
      for await (const operation of operations) yield await this.noted(operation, call, action);
    } catch (error) {
      await this.restore(StatusError.from(error), undefined, call);
      throw error;
    }
  }

  private async noted(
    operation: longrunning.Operation,
    call: Call,
    action?: Digest,
  ): Promise<longrunning.Operation> {
    await this.restore(failureOf(operation), undefined, call);
    return this.routed(operation, action ?? actionOf(operation));
  }

  /** Notes that the outputs of a fresh run are there, and inlines those that the cluster did not. */
  private async withOutputs(
    operation: longrunning.Operation,
    { fn }: Digest,
    hints: InlineHints,
    call: Call,
  ): Promise<longrunning.Operation> {
    const response = responseOf(operation);
    const result = response?.result;
    const named = result && orNothing(() => namedBlobs(fn, result));
    if (!operation.response || !named || response.status?.code) return operation;
    if (!response.cachedResult) this.parts.remote.remember([...named.files, ...named.trees]);
    if (await inline(this.parts.blobs, fn, result, hints, call)) {
      operation.response.value = encode(re.ExecuteResponse, response);
    }
    return operation;
  }

  private routed(operation: longrunning.Operation, action: Digest | undefined): longrunning.Operation {
    if (operation.done && action) this.parts.results.forget(action);
    this.rename(operation);
    return operation;
  }

  private rename(operation: longrunning.IOperation): void {
    const { routeKey } = this.parts;
    if (operation.name) operation.name = routedOperationName(routeKey, operation.name);
    const metadata = metadataOf(operation);
    if (!operation.metadata || !(metadata?.stdoutStreamName || metadata?.stderrStreamName)) return;
    for (const field of ['stdoutStreamName', 'stderrStreamName'] as const) {
      if (metadata[field]) metadata[field] = routedStreamName(routeKey, metadata[field]);
    }
    operation.metadata.value = encode(re.ExecuteOperationMetadata, metadata);
  }

  /**
   * Forgets and puts back the blobs that a failure blames, and tells whether running again can succeed. With the
   * action, all its inputs are checked: a cluster names only the first that it misses, or none.
   */
  private async restore(
    failure: StatusError | undefined,
    action: Digest | undefined,
    call: Call,
  ): Promise<boolean> {
    if (!failure) return false;
    const { blobs, remote, repairer, log } = this.parts;
    const named = missingBlobs(failure.details);
    if (named.length === 0 && !(action && MAY_LACK_INPUTS.has(failure.code))) return false;
    // The client now asks what is missing. A stale "present" would make each of its retries fail alike.
    await remote.forget(named);
    try {
      const fn = action?.fn ?? named[0]?.fn;
      const blamed = named.filter((digest) => digest.fn === fn);
      const inputs = action ? await actionInputs(blobs, action, call) : [];
      const missing = [...blamed, ...(await remote.recheck(inputs, call))];
      return missing.length > 0 && (await repairer.putBack(missing, call)).length === 0;
    } catch (cause) {
      // The cluster's own failure tells the client more than ours would.
      log.debug({ cause: StatusError.from(cause).message }, 'could not check the inputs of an action');
      return false;
    }
  }
}

export function failureOf(operation: longrunning.IOperation): StatusError | undefined {
  return fromStatusMessage(responseOf(operation)?.status ?? operation.error);
}

export function responseOf({ response }: longrunning.IOperation): re.ExecuteResponse | undefined {
  if (!holds(re.ExecuteResponse, response)) return undefined;
  return orNothing(() => unpack(re.ExecuteResponse, response));
}

function metadataOf({ metadata }: longrunning.IOperation): re.ExecuteOperationMetadata | undefined {
  if (!holds(re.ExecuteOperationMetadata, metadata)) return undefined;
  return orNothing(() => unpack(re.ExecuteOperationMetadata, metadata));
}

export function actionOf(operation: longrunning.IOperation): Digest | undefined {
  const { actionDigest, digestFunction = 0 } = metadataOf(operation) ?? {};
  if (!actionDigest) return undefined;
  return orNothing(() =>
    Digest.fromMessage(DigestFunction.ofRequest(digestFunction, actionDigest.hash), actionDigest),
  );
}

/** What we cannot read is left to the client. */
function orNothing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
