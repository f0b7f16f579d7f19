/** The gRPC status codes, which every layer uses to say what kind of failure it met. */
export const Code = {
  OK: 0,
  CANCELLED: 1,
  UNKNOWN: 2,
  INVALID_ARGUMENT: 3,
  DEADLINE_EXCEEDED: 4,
  NOT_FOUND: 5,
  ALREADY_EXISTS: 6,
  PERMISSION_DENIED: 7,
  RESOURCE_EXHAUSTED: 8,
  FAILED_PRECONDITION: 9,
  ABORTED: 10,
  OUT_OF_RANGE: 11,
  UNIMPLEMENTED: 12,
  INTERNAL: 13,
  UNAVAILABLE: 14,
  DATA_LOSS: 15,
  UNAUTHENTICATED: 16,
} as const;
export type Code = (typeof Code)[keyof typeof Code];

/** A code that came over the wire, where any integer can stand. */
export function toCode(value: number): Code {
  return Number.isInteger(value) && value >= Code.OK && value <= Code.UNAUTHENTICATED
    ? (value as Code)
    : Code.UNKNOWN;
}

export function codeName(code: Code): string {
  return Object.keys(Code)[code] ?? 'UNKNOWN';
}

/** One entry of `google.rpc.Status.details`, still encoded. */
export interface StatusDetail {
  readonly type_url?: string | null;
  readonly value?: Uint8Array | null;
}

export interface StatusErrorOptions {
  readonly cause?: unknown;
  readonly details?: readonly StatusDetail[] | undefined;
  /** The POSIX name of the failure, such as ENOENT, where there is one. */
  readonly errno?: string | undefined;
}

const EXHAUSTION = new Set(['ENOSPC', 'EDQUOT', 'EMFILE', 'ENFILE', 'ENOMEM']);

const REMEDIES = new Map([
  ['ENOSPC', '; the disk is full, so free some of it'],
  ['EMFILE', '; raise the limit on open files (ulimit -n, or LimitNOFILE under systemd)'],
]);

/** The one error class. Each edge translates it: to a gRPC status, an errno or a sentence. */
export class StatusError extends Error {
  override readonly name = 'StatusError';
  readonly details: readonly StatusDetail[];
  readonly errno: string | undefined;

  constructor(
    readonly code: Code,
    message: string,
    options: StatusErrorOptions = {},
  ) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.details = options.details ?? [];
    this.errno = options.errno;
  }

  /** Classifies whatever was thrown. */
  static from(cause: unknown): StatusError {
    if (cause instanceof StatusError) return cause;
    if (!(cause instanceof Error)) return new StatusError(Code.INTERNAL, String(cause));
    if (cause.name === 'TimeoutError')
      return new StatusError(Code.DEADLINE_EXCEEDED, cause.message, { cause });
    if (cause.name === 'AbortError') {
      // Node wraps a signal's reason in an AbortError.
      if (cause.cause instanceof Error) return StatusError.from(cause.cause);
      return new StatusError(Code.CANCELLED, cause.message, { cause });
    }
    const errno = errnoOf(cause);
    const code = errno !== undefined && EXHAUSTION.has(errno) ? Code.RESOURCE_EXHAUSTED : Code.INTERNAL;
    return new StatusError(code, cause.message + (REMEDIES.get(errno ?? '') ?? ''), { cause, errno });
  }

  /** The same failure, with what we were doing in front of its message. */
  during(activity: string): StatusError {
    const options = { cause: this, details: this.details, errno: this.errno };
    return new StatusError(this.code, `${activity}: ${this.message}`, options);
  }

  /** Whether the same request may succeed when it is sent again. */
  get isTransient(): boolean {
    return TRANSIENT.has(this.code);
  }
}

const TRANSIENT = new Set<Code>([
  Code.UNAVAILABLE,
  Code.UNKNOWN,
  Code.INTERNAL,
  Code.ABORTED,
  Code.DEADLINE_EXCEEDED,
]);

/** The POSIX name of a failure, whether Node or clientd raised it. */
export function errnoOf(error: unknown): string | undefined {
  if (error instanceof StatusError) return error.errno;
  const code = error instanceof Error && 'code' in error ? error.code : undefined;
  return typeof code === 'string' && /^E[A-Z0-9]+$/.test(code) ? code : undefined;
}

export function hasCode(error: unknown, code: Code): error is StatusError {
  return error instanceof StatusError && error.code === code;
}

const withCode =
  (code: Code) =>
  (message: string, options?: StatusErrorOptions): StatusError =>
    new StatusError(code, message, options);

export const cancelled = withCode(Code.CANCELLED);
export const dataLoss = withCode(Code.DATA_LOSS);
export const deadlineExceeded = withCode(Code.DEADLINE_EXCEEDED);
export const failedPrecondition = withCode(Code.FAILED_PRECONDITION);
export const internal = withCode(Code.INTERNAL);
export const invalidArgument = withCode(Code.INVALID_ARGUMENT);
export const notFound = withCode(Code.NOT_FOUND);
export const outOfRange = withCode(Code.OUT_OF_RANGE);
export const permissionDenied = withCode(Code.PERMISSION_DENIED);
export const resourceExhausted = withCode(Code.RESOURCE_EXHAUSTED);
export const unauthenticated = withCode(Code.UNAUTHENTICATED);
export const unavailable = withCode(Code.UNAVAILABLE);
export const unimplemented = withCode(Code.UNIMPLEMENTED);

/** Text from outside, made fit for a message: quoted, escaped and short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 300 ? `${text.slice(0, 300)}…` : text);
}
