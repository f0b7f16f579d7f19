import { parseRouteKey } from '../cache/route-address.js';
import type { Route, Routes } from '../cache/route.js';

/** The instance name that leads to a route. Nothing if none does any more, or if the key is damaged. */
export function instanceNameOf(routes: Pick<Routes, 'find'>, routeKey: Route['key']): string | undefined {
  try {
    const { cluster, instance } = parseRouteKey(routeKey);
    const name = [cluster, instance].filter(Boolean).join('/');
    return routes.find(name)?.key === routeKey ? name : undefined;
  } catch {
    return undefined;
  }
}

/** The folder below the mount's root that holds a route's blobs, if there is one. */
export function blobsFolderOf(routes: Pick<Routes, 'find'>, routeKey: Route['key']): string | undefined {
  const name = instanceNameOf(routes, routeKey);
  // An instance's name may have these, and a path cannot.
  if (name === undefined || name.split('/').some((part) => part === '.' || part === '..')) return undefined;
  return ['cas', name, 'blobs'].filter(Boolean).join('/');
}
