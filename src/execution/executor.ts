import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import {
  Code,
  StatusError,
  cancelled,
  failedPrecondition,
  hasCode,
  quote,
  unavailable,
} from '../base/status-error.js';
import { inline } from '../cache/inlining-results.js';
import { LocalBlobs } from '../cache/local-blobs.js';
import type { LocalExecutor, Route, RouteOperations } from '../cache/route.js';
import { type Call, ownCall } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { checkStructureSize } from '../reapi/directory.js';
import { decode, encode, type longrunning, re, toStatusMessage } from '../reapi/messages.js';
import { CallOrigin } from '../reapi/request-metadata.js';
import type { BlobStore } from '../store/blob-store.js';
import type { ActionRunner, RunRequest } from './action-runner.js';
import { InputCheck, missingInputs } from './input-check.js';
import { LocalOperation } from './local-operation.js';
import { OperationTable } from './operation-table.js';
import { type Claim, SlotQueue } from './slot-queue.js';

export interface ExecutorOptions {
  readonly runner: ActionRunner;
  readonly slots: number;
  readonly store: BlobStore;
  readonly clock: Clock;
  readonly log: Log;
}

export interface ExecutorState {
  readonly slots: number;
  readonly running: number;
  readonly queued: number;
  readonly isConfined: boolean;
  readonly sandboxProblem: string | undefined;
}

/** One run of an action, for all the operations that want it. */
interface Job {
  readonly claim: Claim;
  readonly operations: Set<LocalOperation>;
  readonly stop: AbortController;
  isExecuting: boolean;
}

/** Takes the actions of local routes from the request to the action cache. */
export class Executor implements LocalExecutor {
  private readonly queue: SlotQueue;
  private readonly blobs: LocalBlobs;
  private readonly inputs: InputCheck;
  private readonly table: OperationTable;
  /** Each job that has yet to end, and that end. */
  private readonly jobs = new Map<Job, Promise<void>>();
  private readonly joinable = new Map<string, Job>();
  private isClosed = false;

  constructor(private readonly options: ExecutorOptions) {
    this.queue = new SlotQueue(options.slots);
    this.blobs = new LocalBlobs(options.store);
    this.inputs = new InputCheck(options.store, this.blobs);
    this.table = new OperationTable(options.clock);
  }

  state(): ExecutorState {
    const { slots, running, queued } = this.queue;
    const { isConfined, sandboxProblem } = this.options.runner;
    return { slots, running, queued, isConfined, sandboxProblem };
  }

  operationsOf(route: Route): RouteOperations {
    return this.table.of(route.key);
  }

  async *execute(
    route: Route,
    actionDigest: Digest,
    request: re.ExecuteRequest,
    call: Call,
  ): AsyncIterable<longrunning.IOperation> {
    const bytes = await this.read(actionDigest, 'Action');
    const action = bytes && decode(re.Action, bytes);
    const skipsCache = request.skipCacheLookup || action?.doNotCache;
    const cached = skipsCache ? undefined : await route.results.get(actionDigest, call);
    call.signal.throwIfAborted();
    if (this.isClosed) throw stopping();

    const operation = new LocalOperation(route.key, actionDigest, this.options.clock);
    this.table.add(operation);
    if (cached) {
      operation.finish({ result: cached, cachedResult: true });
    } else if (action) {
      // Callers that do not say which they are count as one.
      const invocation = CallOrigin.of(call)?.invocationId ?? '';
      const claim = { invocation, priority: request.executionPolicy?.priority ?? 0 };
      this.submit(operation, { route, actionDigest, action }, claim);
    } else {
      operation.fail(missingInputs([actionDigest]));
    }

    for await (const message of operation.watch(call.signal)) {
      const { response } = operation;
      if (!message.done || !response?.result) {
        yield message;
        continue;
      }
      // Others share the result, and may want other parts of it inlined.
      const result = decode(re.ActionResult, encode(re.ActionResult, response.result));
      const isInlined = await inline(route.blobs, actionDigest.fn, result, request, call);
      yield isInlined ? operation.toMessage({ ...response, result }) : message;
    }
  }

  /** Resolves once no action has a process left. */
  async close(): Promise<void> {
    this.isClosed = true;
    for (const job of this.jobs.keys()) job.stop.abort(stopping());
    await Promise.all(this.jobs.values());
  }

  private submit(operation: LocalOperation, request: Omit<RunRequest, 'command'>, claim: Claim): void {
    const key = `${request.route.key} ${request.actionDigest.key}`;
    const shared = this.joinable.get(key);
    const job = shared ?? { claim, operations: new Set(), stop: new AbortController(), isExecuting: false };
    job.operations.add(operation);
    if (job.isExecuting) operation.noteExecuting();
    operation.onDone(() => {
      job.operations.delete(operation);
      if (job.operations.size > 0) return;
      if (this.joinable.get(key) === job) this.joinable.delete(key);
      if (this.jobs.has(job)) job.stop.abort(cancelled('nobody is waiting for the action'));
    });
    if (shared) return this.queue.hasten(job.claim, claim.priority);

    // The protocol forbids merging requests for an action that is not to be cached.
    if (!request.action.doNotCache) this.joinable.set(key, job);
    const end = (response: re.IExecuteResponse): void => {
      this.jobs.delete(job);
      for (const each of job.operations) each.finish(response);
    };
    const fail = (error: unknown): void => end({ status: toStatusMessage(error) });
    this.jobs.set(job, this.perform(job, request).then(end, fail));
  }

  private async perform(job: Job, request: Omit<RunRequest, 'command'>): Promise<re.IExecuteResponse> {
    const { runner, clock } = this.options;
    const { actionDigest, action } = request;
    const queuedAtMs = clock.nowMs();
    const call = ownCall(job.stop.signal);
    const commandDigest = Digest.fromMessage(actionDigest.fn, action.commandDigest);
    const root = Digest.fromMessage(actionDigest.fn, action.inputRootDigest);
    const commandBytes = await this.read(commandDigest, 'Command');
    const inputs = await this.inputs.check(root, call);
    try {
      if (!commandBytes) throw missingInputs([commandDigest, ...inputs.missing]);
      if (inputs.missing.length > 0) throw missingInputs(inputs.missing);
      const command = decode(re.Command, commandBytes);
      const unmet = runner.checkPlatform(action, command);
      if (unmet.length > 0) {
        throw failedPrecondition(
          `this machine cannot meet these platform properties: ${unmet.map(quote).join(', ')}`,
        );
      }
      const { result, status } = await this.queue.run(job.claim, call.signal, () => {
        job.isExecuting = true;
        for (const operation of job.operations) operation.noteExecuting();
        return runner.run({ ...request, command }, call);
      });
      const queuedTimestamp = { seconds: Math.floor(queuedAtMs / 1000), nanos: (queuedAtMs % 1000) * 1e6 };
      (result.executionMetadata ??= {}).queuedTimestamp = queuedTimestamp;
      if (status) return { result, status: toStatusMessage(status) };
      if (!result.exitCode && !action.doNotCache) await this.cache(request, result, call);
      return { result };
    } finally {
      inputs.release();
    }
  }

  /** The result is good whether or not it can be kept. */
  private async cache(
    { route, actionDigest }: Omit<RunRequest, 'command'>,
    actionResult: re.IActionResult,
    call: Call,
  ): Promise<void> {
    try {
      await route.results.update(actionDigest, new re.UpdateActionResultRequest({ actionResult }), call);
    } catch (error) {
      const cause = StatusError.from(error).message;
      this.options.log.warn({ action: actionDigest.toString(), cause }, 'could not cache a result');
    }
  }

  private async read(digest: Digest, what: string): Promise<Uint8Array | undefined> {
    checkStructureSize(digest, what);
    try {
      return await this.blobs.readWhole(digest);
    } catch (error) {
      if (hasCode(error, Code.NOT_FOUND)) return undefined;
      throw error;
    }
  }
}

function stopping(): StatusError {
  return unavailable('clientd is stopping');
}
