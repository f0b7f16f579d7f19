import { Code, hasCode } from '../base/status-error.js';
import type { Asked } from '../cache/asked.js';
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

  private async get(exchange: Exchange, observed: Route, hash: Hash): Promise<void> {
    const asked = exchange.ask(observed, 'cas');
    const { route, call } = asked;
    const miss = (): HttpError => new HttpError(404, `no blob is known by the hash ${hash.hex}`);
    const digest = await this.find(exchange, asked, hash).catch((error: unknown) => {
      asked.end('error');
      throw error;
    });
    if (!digest) {
      asked.end('miss');
      throw miss();
    }
    if (exchange.method === 'HEAD') {
      asked.end('hit');
      return exchange.sendSize(digest.sizeBytes);
    }
    try {
      await exchange.stream(digest.sizeBytes, asked.sending(route.blobs.read(digest, WHOLE_BLOB, call)));
    } catch (error) {
      throw hasCode(error, Code.NOT_FOUND) ? miss() : error;
    }
  }

  /** A GET learns from its read whether the blob is there. */
  private async find({ method }: Exchange, { route, call }: Asked, hash: Hash): Promise<Digest | undefined> {
    const digest = await this.byHash.digestOf(route, hash, call);
    if (!digest || method !== 'HEAD') return digest;
    return (await route.blobs.findMissing([digest], call)).length > 0 ? undefined : digest;
  }

  private async put(exchange: Exchange, observed: Route, { fn, hex }: Hash): Promise<void> {
    const asked = exchange.ask(observed, 'cas');
    const { route, call } = asked;
    const write = async (sizeBytes: number, chunks: AsyncIterable<Uint8Array>): Promise<void> => {
      const digest = Digest.parse(fn, hex, sizeBytes);
      await route.blobs.write(digest, chunks, call);
      this.byHash.remember(route, [digest]);
      asked.end('ok', sizeBytes);
    };
    const { sizeBytes, chunks } = exchange.body();
    try {
      if (sizeBytes !== undefined) await write(sizeBytes, chunks);
      else
        await this.spool.hold(fn, chunks, (whole) => write(whole.digest.sizeBytes, chunksOfSpooled(whole)));
    } catch (error) {
      asked.fail(error);
      throw error;
    }
    exchange.send(200);
  }
}
