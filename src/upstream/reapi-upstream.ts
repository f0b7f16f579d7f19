import { Code, hasCode } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { type MessageType, decode, encode, re } from '../reapi/messages.js';
import { ActionCache, Capabilities, Execution } from '../reapi/methods.js';
import { BatchingBlobs } from './batching-blobs.js';
import type { GrpcChannel } from './grpc-channel.js';
import { KnownCapabilities } from './known-capabilities.js';
import { ReapiBlobs } from './reapi-blobs.js';
import { ReapiChunks } from './reapi-chunks.js';
import { UpstreamCompression } from './upstream-compression.js';
import { ReapiOperations } from './reapi-operations.js';
import type { Upstream, UpstreamExecutor, UpstreamResults } from './upstream.js';

/** An instance of a cluster that speaks the Remote Execution API. */
export class ReapiUpstream implements Upstream {
  readonly blobs: BlobAccess;
  readonly chunks: ReapiChunks;
  readonly results: UpstreamResults;
  readonly executor: UpstreamExecutor;
  private readonly announced: KnownCapabilities;

  constructor(
    private readonly channel: GrpcChannel,
    private readonly instanceName: string,
  ) {
    const announced = new KnownCapabilities((call) =>
      channel.unary(Capabilities.getCapabilities, { instanceName }, call),
    );
    const compression = new UpstreamCompression(channel.config.endpoint, (call) => announced.get(call));
    this.announced = announced;
    this.blobs = new BatchingBlobs(
      new ReapiBlobs(channel, instanceName, compression),
      async (call) => (await announced.get(call)).cacheCapabilities?.maxBatchTotalSizeBytes ?? 0,
      (call) => channel.credentials.identityOf(call),
    );
    this.chunks = new ReapiChunks(channel, instanceName, announced);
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

  capabilities(call: Call): Promise<re.IServerCapabilities> {
    return this.announced.refresh(call);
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
