import { untilAborted } from '../base/clock.js';
import { Code, StatusError, hasCode } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { type MessageType, decode, encode, re } from '../reapi/messages.js';
import { ActionCache, Capabilities, Execution } from '../reapi/methods.js';
import { BatchingBlobs } from './batching-blobs.js';
import { isRefusal } from './cluster-error.js';
import type { GrpcChannel } from './grpc-channel.js';
import { ReapiBlobs } from './reapi-blobs.js';
import { ReapiOperations } from './reapi-operations.js';
import type { Upstream, UpstreamExecutor, UpstreamResults } from './upstream.js';

/** An instance of a cluster that speaks the Remote Execution API. */
export class ReapiUpstream implements Upstream {
  readonly blobs: BlobAccess;
  readonly results: UpstreamResults;
  readonly executor: UpstreamExecutor;
  private knownBatchLimitBytes: number | undefined;
  private batchLimitQuery: Promise<number> | undefined;

  constructor(
    private readonly channel: GrpcChannel,
    private readonly instanceName: string,
  ) {
    this.blobs = new BatchingBlobs(
      new ReapiBlobs(channel, instanceName),
      (call) => this.batchLimitBytes(call),
      (call) => channel.credentials.identityOf(call),
    );
    this.results = {
      get: (action, call, request = {}) => this.getResult(action, request, call),
      update: (_action, request, call) =>
        channel.unary(
          ActionCache.updateActionResult,
          this.readdress(re.UpdateActionResultRequest, request),
          call,
        ),
    };
    this.executor = {
      execute: (request, call) =>
        channel.receive('watch', Execution.execute, this.readdress(re.ExecuteRequest, request), call),
      wait: (request, call) => channel.receive('watch', Execution.waitExecution, request, call),
      operations: new ReapiOperations(channel),
    };
  }

  async capabilities(call: Call): Promise<re.IServerCapabilities> {
    const request = { instanceName: this.instanceName };
    const capabilities = await this.channel.unary(Capabilities.getCapabilities, request, call);
    this.knownBatchLimitBytes = capabilities.cacheCapabilities?.maxBatchTotalSizeBytes ?? 0;
    return capabilities;
  }

  private async getResult(
    action: Digest,
    original: re.IGetActionResultRequest,
    call: Call,
  ): Promise<re.ActionResult | undefined> {
    const request = Object.assign(this.readdress(re.GetActionResultRequest, original), {
      actionDigest: action.toMessage(),
      digestFunction: action.fn.id,
      inlineStdout: false,
      inlineStderr: false,
      inlineOutputFiles: [],
    });
    try {
      return await this.channel.unary(ActionCache.getActionResult, request, call);
    } catch (error) {
      if (hasCode(error, Code.NOT_FOUND)) return undefined;
      throw error;
    }
  }

  private async batchLimitBytes(call: Call): Promise<number> {
    if (this.knownBatchLimitBytes !== undefined) return this.knownBatchLimitBytes;
    this.batchLimitQuery ??= this.queryBatchLimit(call).finally(() => (this.batchLimitQuery = undefined));
    return untilAborted(this.batchLimitQuery, call.signal);
  }

  private async queryBatchLimit({ headers }: Call): Promise<number> {
    try {
      // Others share this call, so no caller's signal ends it; the channel's timeout does.
      await this.capabilities({ headers, signal: new AbortController().signal });
    } catch (cause) {
      // A cluster that will not tell its limit may still serve blobs.
      if (StatusError.from(cause).isTransient) throw cause;
      // Another caller's credentials may yet be told it.
      if (isRefusal(StatusError.from(cause))) return 0;
    }
    return (this.knownBatchLimitBytes ??= 0);
  }

  /** A copy for this instance. Going through bytes keeps the fields that we do not know. */
  private readdress<Fields, Request extends Fields & { instanceName: string }>(
    type: MessageType<Fields, Request>,
    request: NoInfer<Fields>,
  ): Request {
    const copy = decode(type, encode(type, request));
    copy.instanceName = this.instanceName;
    return copy;
  }
}
