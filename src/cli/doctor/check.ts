import { untilAborted } from '../../base/clock.js';
import { StatusError } from '../../base/status-error.js';

const CHECK_TIMEOUT_MS = 20_000;

export interface Finding {
  /** Names the kind of fault, for scripts. */
  readonly id: string;
  readonly message: string;
  readonly remedy: string;
  /** Only where the remedy loses nothing and needs no decision. */
  readonly fix?: () => Promise<void>;
}

/** The faults, or what was seen if there are none. */
export type Verdict = readonly Finding[] | string;

export interface CheckResult {
  readonly name: string;
  readonly summary: string;
  readonly findings: readonly Finding[];
}

export function fault(id: string, message: string, remedy: string, fix?: Finding['fix']): Finding {
  return { id, message, remedy, fix };
}

export function verdictOf(findings: readonly Finding[], summary: string): Verdict {
  return findings.length > 0 ? findings : summary;
}

/** A check that fails or takes too long has shown nothing to be well, so that is a finding too. */
export async function runCheck(
  name: string,
  check: (signal: AbortSignal) => Promise<Verdict>,
  timeoutMs = CHECK_TIMEOUT_MS,
): Promise<CheckResult> {
  const limit = new AbortController();
  const timer = setTimeout(() => limit.abort(), timeoutMs);
  try {
    const verdict = await untilAborted(check(limit.signal), limit.signal);
    if (typeof verdict === 'string') return { name, summary: verdict, findings: [] };
    return { name, summary: '', findings: verdict };
  } catch (error) {
    const finding = limit.signal.aborted
      ? fault(
          'check-timed-out',
          `no result in ${timeoutMs / 1000} s`,
          'look for a hung disk, mount or server',
        )
      : fault('check-failed', StatusError.from(error).message, 'put that right, and check again');
    return { name, summary: '', findings: [finding] };
  } finally {
    clearTimeout(timer);
  }
}
