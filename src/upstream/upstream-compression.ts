import type { Endpoint } from '../config/config.js';
import type { Call } from '../reapi/call.js';
import { re } from '../reapi/messages.js';
import { Zstd } from '../reapi/zstd.js';
import { isLoopback } from '../config/is-loopback.js';

/** The codec for each use that a cluster allows. */
export interface Codecs {
  /** For ByteStream and for batch reads. */
  readonly general?: Zstd;
  readonly batchUpdate?: Zstd;
}

/** Decides whether blobs travel compressed. On this machine, that would cost more time than it saves. */
export class UpstreamCompression {
  private readonly isNear: boolean;

  constructor(
    endpoint: Endpoint,
    private readonly capabilities: (call: Call) => Promise<re.IServerCapabilities>,
  ) {
    this.isNear = endpoint.kind !== 'tcp' || isLoopback(endpoint.host.toLowerCase());
  }

  async codecs(call: Call): Promise<Codecs> {
    if (this.isNear) return {};
    const { cacheCapabilities: cache } = await this.capabilities(call);
    const codecIn = (ids: readonly number[] | null | undefined): Zstd | undefined =>
      ids?.includes(re.Compressor.Value.ZSTD) ? Zstd.available() : undefined;
    return {
      general: codecIn(cache?.supportedCompressors),
      batchUpdate: codecIn(cache?.supportedBatchUpdateCompressors),
    };
  }
}
