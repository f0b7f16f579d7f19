import type { Routes } from '../cache/route.js';
import { Capabilities } from '../reapi/methods.js';
import type { Dispatcher } from './dispatcher.js';

export function serveCapabilities(dispatcher: Dispatcher, routes: Routes): void {
  dispatcher.unary(Capabilities.getCapabilities, (request, call) =>
    routes.resolve(request.instanceName, call.authority).capabilities(call),
  );
}
