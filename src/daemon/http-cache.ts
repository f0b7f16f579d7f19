import { join } from 'node:path';
import type { Gate } from '../access/gate.js';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { Cache } from '../cache/cache.js';
import { Spool } from '../cache/keyed/spool.js';
import type { Config } from '../config/config.js';
import { HttpServer, type Scrape } from '../http/http-server.js';
import type { Store } from '../store/store.js';
import type { StopOrder } from './stop-order.js';

/** The spool is outside the store's budget. */
const SPOOL_SHARE = 0.5;

export interface HttpCacheParts {
  readonly config: Config;
  readonly gate: Gate;
  readonly cache: Cache;
  readonly store: Store;
  readonly scrape: Scrape;
  readonly clock: Clock;
  readonly log: Log;
}

/** Serves `http.listen`, and gives the URLs. */
export async function startHttpCache(
  { config, gate, cache, store, scrape, clock, log }: HttpCacheParts,
  started: StopOrder,
): Promise<string[]> {
  const spool = new Spool(join(config.cache.directory, 'spool'), SPOOL_SHARE * config.cache.maxSizeBytes);
  await spool.clear();
  if (config.http.listen.length === 0) return [];
  const server = new HttpServer({ gate, ...cache.keyed(spool), spool, store, scrape, clock, log });
  started.add('the HTTP server', () => server.close());
  const urls: string[] = [];
  for (const address of config.http.listen) urls.push(await server.listen(address));
  return urls;
}
