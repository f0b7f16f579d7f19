import { Code, StatusError, quote, unauthenticated, unavailable } from '../../../base/status-error.js';
import type { Call } from '../../../reapi/call.js';

// No error here keeps its cause: a library's error holds the request, with its credentials.

const CODES = new Map<number, Code>([
  [401, Code.UNAUTHENTICATED],
  [403, Code.PERMISSION_DENIED],
  [408, Code.UNAVAILABLE],
  [413, Code.RESOURCE_EXHAUSTED],
  [429, Code.UNAVAILABLE],
  [507, Code.RESOURCE_EXHAUSTED],
]);

/** The first line of a library's or server's text, without the query of any URL, where a signature may be. */
function summaryOf(cause: unknown): string {
  if (!(cause instanceof Error))
    return (String(cause).split('\n')[0] ?? '').replace(/\?\S+/g, '').slice(0, 300);
  // It would quote the text around the fault, which may be a key.
  if (cause.name === 'SyntaxError') return 'malformed JSON';
  if (cause.message === 'fetch failed' && cause.cause) return summaryOf(cause.cause);
  return summaryOf(cause.message || ('code' in cause ? cause.code : cause.name));
}

export function answerError(status: number, reason: string, code = CODES.get(status)): StatusError {
  const isRefusal = code === Code.UNAUTHENTICATED || code === Code.PERMISSION_DENIED;
  return new StatusError(
    code ?? (status >= 500 ? Code.UNAVAILABLE : Code.FAILED_PRECONDITION),
    `${isRefusal ? 'access was refused with' : 'the server answered'} HTTP ${status}: ${summaryOf(reason)}`,
  );
}

export function missingBucket(bucket: string, noun = 'bucket'): StatusError {
  return new StatusError(Code.FAILED_PRECONDITION, `the ${noun} ${quote(bucket)} does not exist`);
}

export function credentialError(cause: unknown, advice: string): StatusError {
  const summary = summaryOf(cause);
  // A token service that is out of reach has refused nothing.
  if (/ECONNRE|ENOTFOUND|EAI_AGAIN|ETIMEDOUT|E(NET|HOST)UNREACH/.test(summary)) return unavailable(summary);
  return unauthenticated(`no usable credentials (${summary}); ${advice}`);
}

/** For a request that got no whole answer. */
export function transportError(cause: unknown, call: Call): StatusError {
  if (call.signal.aborted) return StatusError.from(call.signal.reason);
  return cause instanceof StatusError ? cause : unavailable(summaryOf(cause));
}
