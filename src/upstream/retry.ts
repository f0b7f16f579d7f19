import pRetry from 'p-retry';
import type { Clock } from '../base/clock.js';
import { StatusError } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { isForcedOffline, isOffline } from './offline-error.js';

const FIRST_DELAY_MS = 50;
const MAX_DELAY_MS = 3000;
// A client of the socket retries for itself, so it gets only enough tries to hide a dropped connection.
const QUICK_ATTEMPTS = 4;
const QUICK_BUDGET_MS = 2000;

/** Repeats `attempt` while its failure is transient: briefly, or for `call.retryForMs` from the first failure. */
export async function retry<T>(attempt: () => Promise<T>, call: Call, clock: Clock): Promise<T> {
  let giveUpAtMs: number | undefined;
  const backOff = async (cause: Error & { attemptNumber: number }): Promise<void> => {
    call.signal.throwIfAborted();
    const error = StatusError.from(cause);
    // Only a caller that can wait long may see an outage end, and nobody should wait for one that was chosen.
    if (call.retryForMs === undefined ? isOffline(error) : isForcedOffline(error)) throw error;
    giveUpAtMs ??= clock.nowMs() + (call.retryForMs ?? QUICK_BUDGET_MS);
    const leftMs = giveUpAtMs - clock.nowMs();
    const isOutOfAttempts = call.retryForMs === undefined && cause.attemptNumber >= QUICK_ATTEMPTS;
    if (!error.isTransient || leftMs <= 0 || isOutOfAttempts) throw error;
    const ceilingMs = Math.min(MAX_DELAY_MS, FIRST_DELAY_MS * 2 ** (cause.attemptNumber - 1));
    await clock.sleep(Math.min(leftMs, Math.random() * ceilingMs), call.signal);
  };
  try {
    // p-retry's own delays vary only from 1x to 2x. Full jitter spreads a crowd better, so `backOff` waits.
    return await pRetry(attempt, { forever: true, retries: 0, minTimeout: 0, onFailedAttempt: backOff });
  } catch (cause) {
    throw StatusError.from(cause);
  }
}
