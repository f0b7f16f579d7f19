import type { ServiceError } from '@grpc/grpc-js';
import { Code, type StatusDetail, StatusError, toCode } from '../base/status-error.js';
import { decode, rpc } from '../reapi/messages.js';

type Redact = (text: string) => string;

export function isServiceError(cause: unknown): cause is ServiceError {
  return cause instanceof Error && 'metadata' in cause && 'code' in cause;
}

export function isRefusal({ code }: StatusError): boolean {
  return code === Code.UNAUTHENTICATED || code === Code.PERMISSION_DENIED;
}

/** A quota or a rate limit. It may pass, though not as soon as a quick retry comes. */
export function isOverload({ code }: StatusError): boolean {
  return code === Code.RESOURCE_EXHAUSTED;
}

/** What grpc-js reported, without its headers and without any secret that the cluster echoed. */
export function clusterError(error: ServiceError, redact: Redact): StatusError {
  // We did not cancel it, so the server went away mid-call. Passing that on would stop our client's retries.
  const code = toCode(error.code) === Code.CANCELLED ? Code.UNAVAILABLE : toCode(error.code);
  // grpc-js ends a connection's error with this heading, whether or not it has a note.
  const text = error.details.replace(/\.? Resolution note: $/, '');
  return new StatusError(code, redact(text), { details: detailsOf(error) });
}

/** A batch reports each blob's failure in its body, and that text reaches the log too. */
export function redactStatuses(response: unknown, redact: Redact): void {
  const { responses } = response as { responses?: { status?: { message?: string } | null }[] };
  if (!Array.isArray(responses)) return;
  for (const { status } of responses) {
    if (status?.message) status.message = redact(status.message);
  }
}

function detailsOf(error: ServiceError): readonly StatusDetail[] {
  const [trailer] = error.metadata.get('grpc-status-details-bin');
  try {
    return Buffer.isBuffer(trailer) ? decode(rpc.Status, trailer).details : [];
  } catch {
    // The code and message are still worth having.
    return [];
  }
}
