import { untilAborted } from '../base/clock.js';
import { Code, StatusError } from '../base/status-error.js';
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
  private known: Codecs | undefined;
  private query: Promise<Codecs> | undefined;

  constructor(
    endpoint: Endpoint,
    private readonly capabilities: (call: Call) => Promise<re.IServerCapabilities>,
  ) {
    if (endpoint.kind !== 'tcp' || isLoopback(endpoint.host.toLowerCase())) this.known = {};
  }

  async codecs(call: Call): Promise<Codecs> {
    if (this.known) return this.known;
    this.query ??= this.ask(call).finally(() => (this.query = undefined));
    return untilAborted(this.query, call.signal);
  }

  private async ask({ headers }: Call): Promise<Codecs> {
    const codecIn = (ids: readonly number[] | null | undefined): Zstd | undefined =>
      ids?.includes(re.Compressor.Value.ZSTD) ? Zstd.available() : undefined;
    try {
      // Others share this call, so no caller's signal ends it; the channel's timeout does.
      const { cacheCapabilities: cache } = await this.capabilities({
        headers,
        signal: new AbortController().signal,
      });
      return (this.known = {
        general: codecIn(cache?.supportedCompressors),
        batchUpdate: codecIn(cache?.supportedBatchUpdateCompressors),
      });
    } catch (cause) {
      const error = StatusError.from(cause);
      if (error.isTransient) throw error;
      // A cluster that will not tell may still serve blobs. One that lacked credentials may tell the next caller.
      return error.code === Code.UNAUTHENTICATED ? {} : (this.known = {});
    }
  }
}
