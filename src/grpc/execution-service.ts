import type { Routes } from '../cache/route.js';
import { Execution } from '../reapi/methods.js';
import { actionDigest } from './action-digest.js';
import type { Dispatcher } from './dispatcher.js';
import { serveGetTree } from './get-tree-service.js';
import { serveOperations } from './operations-service.js';

export function serveExecution(dispatcher: Dispatcher, routes: Routes): void {
  dispatcher.serverStream(Execution.execute, (request, call) => {
    const route = routes.resolve(request.instanceName, call.authority);
    const action = actionDigest(request);
    routes.recent.noteBlob(route, 'action', action);
    return route.execute(action, request, call);
  });
  dispatcher.serverStream(Execution.waitExecution, (request, call) => {
    const { operations, upstreamName } = routes.operationsOf(request.name);
    request.name = upstreamName;
    return operations.watch(request, call);
  });
  serveOperations(dispatcher, routes);
  serveGetTree(dispatcher, routes);
}
