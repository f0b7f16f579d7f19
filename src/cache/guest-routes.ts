import { Code, StatusError, quote } from '../base/status-error.js';
import type { Clock } from '../base/clock.js';
import { RecentUse } from './recent-use.js';
import type { Route, Routes } from './route.js';

export function ownerOnly(what: string): StatusError {
  return new StatusError(Code.PERMISSION_DENIED, `${what} is only for the user who runs this clientd`);
}

/** The routes as anyone but the owner sees them. */
export class GuestRoutes implements Routes {
  readonly prefixes = [];
  /** Apart from the owner's, whose mount lists what was used. */
  readonly recent: RecentUse;

  constructor(
    readonly find: (instanceName: string) => Route | undefined,
    clock: Clock,
  ) {
    this.recent = new RecentUse(clock);
  }

  /** A private route and an unknown one get the same answer. The host that a guest names is ours, and picks nothing. */
  resolve(instanceName: string): Route {
    const route = this.find(instanceName);
    if (route) return route;
    throw new StatusError(Code.PERMISSION_DENIED, `instance name ${quote(instanceName)} is not shared`);
  }

  byKey(): never {
    throw ownerOnly('naming a route by its key');
  }

  operationsOf(): never {
    throw ownerOnly('execution');
  }
}
