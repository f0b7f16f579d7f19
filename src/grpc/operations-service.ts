import type { RouteOperations, Routes } from '../cache/route.js';
import { Operations } from '../reapi/methods.js';
import type { Dispatcher } from './dispatcher.js';

/** Clients name the collection by the instance alone, or with "operations" after it. */
const COLLECTION = /(?:^|\/)operations$/;

export function serveOperations(dispatcher: Dispatcher, routes: Routes): void {
  /** The request itself goes on, with the fields that we do not know, under the cluster's own name. */
  const locate = (request: { name: string }): RouteOperations => {
    const { operations, upstreamName } = routes.operationsOf(request.name);
    request.name = upstreamName;
    return operations;
  };
  dispatcher.unary(Operations.getOperation, (request, call) => locate(request).get(request, call));
  dispatcher.unary(Operations.waitOperation, (request, call) => locate(request).wait(request, call));
  dispatcher.unary(Operations.cancelOperation, (request, call) => locate(request).cancel(request, call));
  dispatcher.unary(Operations.deleteOperation, (request, call) => locate(request).delete(request, call));

  dispatcher.unary(Operations.listOperations, async (request, call) => {
    const { instance, operations } = routes.resolve(request.name.replace(COLLECTION, ''), call.authority);
    const segments = COLLECTION.test(request.name) ? [instance, 'operations'] : [instance];
    request.name = segments.filter((segment) => segment !== '').join('/');
    return operations ? operations.list(request, call) : {};
  });
}
