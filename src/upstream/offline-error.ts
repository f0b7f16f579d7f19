import { type StatusError, errnoOf, unavailable } from '../base/status-error.js';

const NOTICED = 'EHOSTUNREACH';
const FORCED = 'ENETDOWN';

/** What a call gets in place of an offline cluster's answer. */
export function offlineError(message: string, isForced: boolean): StatusError {
  return unavailable(message, { errno: isForced ? FORCED : NOTICED });
}

export function isOffline(error: unknown): boolean {
  return errnoOf(error) === NOTICED || isForcedOffline(error);
}

export function isForcedOffline(error: unknown): boolean {
  return errnoOf(error) === FORCED;
}
