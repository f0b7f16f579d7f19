import type { Route, Routes } from '../../cache/route.js';
import { parseRouteKey } from '../../cache/route-address.js';

/** The folder below the mount's root that holds a route's blobs. Nothing if no name leads there any more. */
export function blobsFolderOf(routes: Pick<Routes, 'find'>, routeKey: Route['key']): string | undefined {
  try {
    const { cluster, instance } = parseRouteKey(routeKey);
    const segments = [cluster ?? '', instance]
      .filter((part) => part !== '')
      .flatMap((part) => part.split('/'));
    // An instance's name may have these, and a path cannot.
    if (segments.includes('.') || segments.includes('..')) return undefined;
    if (routes.find(segments.join('/'))?.key !== routeKey) return undefined;
    return ['cas', ...segments, 'blobs'].join('/');
  } catch {
    return undefined;
  }
}
