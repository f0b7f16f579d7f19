import { Code, StatusError } from '../base/status-error.js';

/** A failure whose HTTP status is already decided. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Readonly<Record<string, string>> = {},
  ) {
    super(message);
  }

  /** For a failure to let a caller in, or to find it a route. */
  static ofRefusal(cause: unknown): HttpError {
    if (cause instanceof HttpError) return cause;
    const { code, message } = StatusError.from(cause);
    if (code === Code.UNAUTHENTICATED) {
      return new HttpError(401, message, { 'www-authenticate': 'Basic realm="clientd", charset="UTF-8"' });
    }
    return new HttpError(REFUSALS.get(code) ?? 500, message);
  }

  /** For a failure of the store or a cluster. Never 401, 403 or 404, which would blame the caller or be a miss. */
  static ofFailure(cause: unknown, isWrite: boolean): HttpError {
    if (cause instanceof HttpError) return cause;
    const { code, message } = StatusError.from(cause);
    const status = (isWrite ? WRITE_FAILURES.get(code) : undefined) ?? FAILURES.get(code) ?? 502;
    return new HttpError(status, message);
  }

  static notAllowed(method: string, allowed: string): HttpError {
    return new HttpError(405, `${method} is not allowed here; use ${allowed}`, { allow: allowed });
  }
}

const REFUSALS = new Map<Code, number>([
  [Code.INVALID_ARGUMENT, 400],
  [Code.PERMISSION_DENIED, 403],
  [Code.RESOURCE_EXHAUSTED, 429],
  [Code.UNAVAILABLE, 503],
]);

const WRITE_FAILURES = new Map<Code, number>([
  [Code.INVALID_ARGUMENT, 400],
  [Code.RESOURCE_EXHAUSTED, 507],
]);

const FAILURES = new Map<Code, number>([
  [Code.INTERNAL, 500],
  [Code.UNAVAILABLE, 503],
  [Code.RESOURCE_EXHAUSTED, 503],
  [Code.DEADLINE_EXCEEDED, 504],
]);
