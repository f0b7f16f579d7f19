import type { Clock } from '../base/clock.js';
import { Asked, type Audience } from './asked.js';
import { observedExecution } from './observed-execution.js';
import { ObservedRoute } from './observed-route.js';
import type { RecentUse } from './recent-use.js';
import type { Relay } from './relay.js';
import type { RequestObserver } from './request-observer.js';
import { parseOperationName, routeKey } from './route-address.js';
import type { Route, RouteOperations, Routes } from './route.js';

type SharedRoutes = Routes & { forGuests(rights: { mayWrite: boolean }): Routes };

/** The routes for gRPC and HTTP clients, the owner's and guests'. `observers` may grow until the first request. */
export function observeRoutes(
  routes: SharedRoutes,
  observers: readonly RequestObserver[],
  clock: Clock,
): SharedRoutes {
  const forGuests = (rights: { mayWrite: boolean }): Routes =>
    new ObservedRoutes(routes.forGuests(rights), { observers, isGuest: true, clock });
  return Object.assign(new ObservedRoutes(routes, { observers, isGuest: false, clock }), { forGuests });
}

class ObservedRoutes implements Routes {
  private readonly wrappers = new WeakMap<Route, Route>();

  constructor(
    private readonly inner: Routes,
    private readonly audience: Audience,
  ) {}

  get prefixes(): readonly string[] {
    return this.inner.prefixes;
  }

  get relay(): Relay | undefined {
    return this.inner.relay;
  }

  get recent(): RecentUse {
    return this.inner.recent;
  }

  resolve(instanceName: string, authority?: string): Route {
    return this.wrap(this.inner.resolve(instanceName, authority));
  }

  find(instanceName: string): Route | undefined {
    const route = this.inner.find(instanceName);
    return route && this.wrap(route);
  }

  byKey(key: string): Route {
    return this.wrap(this.inner.byKey(key));
  }

  operationsOf(operationName: string): { operations: RouteOperations; upstreamName: string } {
    const { operations: inner, upstreamName } = this.inner.operationsOf(operationName);
    const route = this.byKey(routeKey(parseOperationName(operationName).address));
    const operations: RouteOperations = {
      watch: (request, call) =>
        observedExecution(new Asked(route, call, 'ac', 'get'), inner.watch(request, call)),
      get: (request, call) => inner.get(request, call),
      wait: (request, call) => inner.wait(request, call),
      list: (request, call) => inner.list(request, call),
      cancel: (request, call) => inner.cancel(request, call),
      delete: (request, call) => inner.delete(request, call),
    };
    return { operations, upstreamName };
  }

  private wrap(route: Route): Route {
    // A guest's routes are made for each request.
    if (this.audience.isGuest) return new ObservedRoute(route, this.audience);
    let wrapper = this.wrappers.get(route);
    if (!wrapper) this.wrappers.set(route, (wrapper = new ObservedRoute(route, this.audience)));
    return wrapper;
  }
}
