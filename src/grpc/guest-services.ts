import type { Log } from '../base/log.js';
import { ownerOnly } from '../cache/guest-routes.js';
import type { Routes } from '../cache/route.js';
import { quote } from '../base/status-error.js';
import { serveActionCache } from './action-cache-service.js';
import { serveByteStream } from './byte-stream-service.js';
import { serveCapabilities } from './capabilities-service.js';
import { serveCas } from './cas-service.js';
import { serveChunks } from './chunk-service.js';
import { Dispatcher } from './dispatcher.js';
import { serveGetTree } from './get-tree-service.js';
import type { LoadLimits } from './limits.js';

/** Only the cache's methods, with limits of their own, so that guests cannot use up the owner's. */
export function guestServices(routes: Routes, limits: LoadLimits, log: Log): Dispatcher {
  const dispatcher = new Dispatcher(() => undefined, limits, log);
  dispatcher.otherMethodError = (path) => ownerOnly(`the method ${quote(path)}`);
  serveCapabilities(dispatcher, routes);
  serveCas(dispatcher, routes);
  serveChunks(dispatcher, routes);
  serveGetTree(dispatcher, routes);
  serveByteStream(dispatcher, routes, limits.uploads);
  serveActionCache(dispatcher, routes);
  return dispatcher;
}
