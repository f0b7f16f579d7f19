import { Code, dataLoss, hasCode } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { parseFastCdcParams } from '../reapi/fast-cdc.js';
import { re } from '../reapi/messages.js';
import { ContentAddressableStorage as Cas } from '../reapi/methods.js';
import type { GrpcChannel } from './grpc-channel.js';
import type { KnownCapabilities } from './known-capabilities.js';
import type { ChunkList, ChunkSupport, UpstreamChunks } from './upstream.js';

const { FAST_CDC_2020, UNKNOWN } = re.ChunkingFunction.Value;

/** A cluster's SplitBlob and SpliceBlob. */
export class ReapiChunks implements UpstreamChunks {
  constructor(
    private readonly channel: GrpcChannel,
    private readonly instanceName: string,
    private readonly announced: KnownCapabilities,
  ) {}

  async support(call: Call): Promise<ChunkSupport> {
    const cache = (await this.announced.get(call)).cacheCapabilities;
    return {
      splits: cache?.splitBlobSupport ?? false,
      splices: cache?.spliceBlobSupport ?? false,
      params: parseFastCdcParams(cache?.fastCdc_2020Params),
    };
  }

  async split(digest: Digest, call: Call): Promise<ChunkList> {
    const { params } = await this.support(call);
    const request = this.requestFor(digest, params !== undefined);
    const response = await this.channel.unary(Cas.splitBlob, request, call);
    const chunks = response.chunkDigests.map((message) => Digest.fromMessage(digest.fn, message));
    const totalBytes = chunks.reduce((sum, chunk) => sum + chunk.sizeBytes, 0);
    if (totalBytes !== digest.sizeBytes)
      throw dataLoss(`${this.channel.name} split ${digest.toString()} into chunks of ${totalBytes} bytes`);
    return { chunks, isFastCdc: response.chunkingFunction === FAST_CDC_2020 };
  }

  async splice(digest: Digest, { chunks, isFastCdc }: ChunkList, call: Call): Promise<void> {
    const { params } = await this.support(call);
    const request = {
      ...this.requestFor(digest, isFastCdc && params !== undefined),
      chunkDigests: chunks.map((chunk) => chunk.toMessage()),
    };
    try {
      await this.channel.unary(Cas.spliceBlob, request, call);
    } catch (error) {
      if (!hasCode(error, Code.ALREADY_EXISTS)) throw error;
    }
  }

  private requestFor(digest: Digest, isFastCdc: boolean): re.ISplitBlobRequest {
    return {
      instanceName: this.instanceName,
      blobDigest: digest.toMessage(),
      digestFunction: digest.fn.id,
      chunkingFunction: isFastCdc ? FAST_CDC_2020 : UNKNOWN,
    };
  }
}
