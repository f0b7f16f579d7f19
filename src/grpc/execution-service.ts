import type { Routes } from '../cache/route.js';
import { Execution } from '../reapi/methods.js';
import { actionDigest } from './action-digest.js';
import type { Dispatcher } from './dispatcher.js';

export function serveExecution(dispatcher: Dispatcher, routes: Routes): void {
  dispatcher.serverStream(Execution.execute, (request, call) =>
    routes.resolve(request.instanceName, call.authority).execute(actionDigest(request), request, call),
  );
  dispatcher.serverStream(Execution.waitExecution, (request, call) =>
    routes.waitExecution(request.name, call),
  );
}
