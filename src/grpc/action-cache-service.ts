import { invalidArgument, notFound } from '../base/status-error.js';
import type { Routes } from '../cache/route.js';
import { ActionCache } from '../reapi/methods.js';
import { actionDigest } from './action-digest.js';
import type { Dispatcher } from './dispatcher.js';

export function serveActionCache(dispatcher: Dispatcher, routes: Routes): void {
  dispatcher.unary(ActionCache.getActionResult, async (request, call) => {
    const route = routes.resolve(request.instanceName, call.authority);
    const action = actionDigest(request);
    routes.recent.noteBlob(route, 'action', action);
    const result = await route.results.get(action, call, request);
    if (!result) throw notFound(`no result is cached for action ${action.toString()}`);
    return result;
  });

  dispatcher.unary(ActionCache.updateActionResult, (request, call) => {
    const route = routes.resolve(request.instanceName, call.authority);
    const action = actionDigest(request);
    routes.recent.noteBlob(route, 'action', action);
    if (!request.actionResult) throw invalidArgument('the request has no action_result');
    return route.results.update(action, request, call);
  });
}
