import type { Routes } from '../cache/route.js';

/** Who a request is from, and what they may use. */
export interface Caller {
  /** The daemon's own user. Anyone else is a guest, who is served from `routes` and from nothing else. */
  readonly isOwner: boolean;
  /** Where this is false, `routes` refuses writes too, with PERMISSION_DENIED. */
  readonly mayWrite: boolean;
  /** A guest's has only the shared routes and their blobs, and passes on none of a call's credentials. */
  readonly routes: Routes;
}
