import { buffer } from 'node:stream/consumers';
import { Code, hasCode } from '../base/status-error.js';
import type { ByHash, Hash } from '../cache/keyed/by-hash.js';
import { type Spool, chunksOfSpooled } from '../cache/keyed/spool.js';
import { unsized } from '../cache/local-results.js';
import type { Route } from '../cache/route.js';
import { parseResultJson, resultJson } from '../reapi/message-json.js';
import { decode, encode, re } from '../reapi/messages.js';
import { BYTES_TYPE, type Exchange, JSON_TYPE } from './exchange.js';
import { HttpError } from './http-error.js';

/** As for a gRPC message. */
const MAX_RESULT_BYTES = 16 * 1024 * 1024;

/** `[/INSTANCE]/ac/HASH`. */
export class ResultResource {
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
    const asked = exchange.ask(route, 'ac');
    const result = await asked.lookUp(
      unsized(hash.fn, hash.hex),
      this.byHash.getResult(asked.route, hash, asked.call),
    );
    if (!result) throw new HttpError(404, `no result is cached for action ${hash.hex}`);
    const bytes = encode(re.ActionResult, result);
    const asJson = exchange.lists('accept', JSON_TYPE);
    const headers = { 'content-type': asJson ? JSON_TYPE : BYTES_TYPE, vary: 'Accept' };
    exchange.send(200, asJson ? resultJson(bytes) : bytes, headers);
  }

  private async put(exchange: Exchange, route: Route, hash: Hash): Promise<void> {
    // Spooled, so that slow senders hold little memory.
    const bytes = await this.spool.hold(hash.fn, bounded(exchange.body().chunks), (whole) =>
      buffer(chunksOfSpooled(whole)),
    );
    const isJson = exchange.lists('content-type', JSON_TYPE);
    const result = isJson ? parseResultJson(bytes.toString()) : decode(re.ActionResult, bytes);
    checkPaths(result);
    const asked = exchange.ask(route, 'ac');
    const storing = this.byHash.putResult(asked.route, hash, result, asked.call);
    await asked.update(unsized(hash.fn, hash.hex), result, storing).catch((error: unknown) => {
      // With no cluster to blame, this is a guest's result that names missing blobs.
      const isSendersFault = route.cluster === undefined && hasCode(error, Code.FAILED_PRECONDITION);
      throw isSendersFault ? new HttpError(400, error.message) : error;
    });
    exchange.send(200);
  }
}

async function* bounded(chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  let sizeBytes = 0;
  for await (const chunk of chunks) {
    sizeBytes += chunk.length;
    if (sizeBytes > MAX_RESULT_BYTES) {
      throw new HttpError(400, `an action result may have at most ${MAX_RESULT_BYTES} bytes`);
    }
    yield chunk;
  }
}

/** The route checks the digests. An output directory's path may be empty, for the working directory. */
function checkPaths({ outputFiles, outputDirectories, outputSymlinks }: re.ActionResult): void {
  const isValid =
    [...outputFiles, ...outputSymlinks].every(({ path }) => path && !path.startsWith('/')) &&
    outputDirectories.every(({ path }) => !path?.startsWith('/'));
  if (!isValid) throw new HttpError(400, "not a valid ActionResult: an output's path is empty or absolute");
}
