import { Code, hasCode } from '../base/status-error.js';
import type { ByHash, Hash } from '../cache/keyed/by-hash.js';
import { type Spool, chunksOfSpooled } from '../cache/keyed/spool.js';
import type { Route } from '../cache/route.js';
import { WHOLE_BLOB } from '../reapi/blob-access.js';
import { Digest } from '../reapi/digest.js';
import type { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';

/** `[/INSTANCE]/cas/HASH`. */
export class CasResource {
  constructor(
    private readonly byHash: ByHash,
    private readonly spool: Spool,
  ) {}

  serve(exchange: Exchange, route: Route, hash: Hash): Promise<void> {
    if (exchange.isRead) return this.get(exchange, route, hash);
    if (exchange.method === 'PUT') return this.put(exchange, route, hash);
    throw HttpError.notAllowed(exchange.method, 'GET, HEAD, PUT');
  }

  private async get(exchange: Exchange, route: Route, hash: Hash): Promise<void> {
    const { call } = exchange;
    const miss = (): HttpError => new HttpError(404, `no blob is known by the hash ${hash.hex}`);
    const digest = await this.byHash.digestOf(route, hash, call);
    if (!digest) throw miss();
    if (exchange.method === 'HEAD') {
      if ((await route.blobs.findMissing([digest], call)).length > 0) throw miss();
      return exchange.sendSize(digest.sizeBytes);
    }
    try {
      await exchange.stream(digest.sizeBytes, route.blobs.read(digest, WHOLE_BLOB, call));
    } catch (error) {
      throw hasCode(error, Code.NOT_FOUND) ? miss() : error;
    }
  }

  private async put(exchange: Exchange, route: Route, { fn, hex }: Hash): Promise<void> {
    const write = async (sizeBytes: number, chunks: AsyncIterable<Uint8Array>): Promise<void> => {
      const digest = Digest.parse(fn, hex, sizeBytes);
      await route.blobs.write(digest, chunks, exchange.call);
      this.byHash.remember(route, [digest]);
    };
    const { sizeBytes, chunks } = exchange.body();
    if (sizeBytes !== undefined) await write(sizeBytes, chunks);
    else await this.spool.hold(fn, chunks, (whole) => write(whole.digest.sizeBytes, chunksOfSpooled(whole)));
    exchange.send(200);
  }
}
