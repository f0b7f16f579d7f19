import type { StatusDetail } from '../base/status-error.js';
import { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { holds, rpc, unpack } from '../reapi/messages.js';

const SUBJECT = /(?:^|\/)blobs\/(?:([a-z0-9]+)\/)?([0-9a-f]+)\/(\d{1,15})$/;

/** The blobs that an error's details report as MISSING. What cannot be read is left to the client. */
export function missingBlobs(details: readonly StatusDetail[]): Digest[] {
  const violations = details.flatMap((detail) =>
    holds(rpc.PreconditionFailure, detail)
      ? orNone(() => unpack(rpc.PreconditionFailure, detail).violations)
      : [],
  );
  return violations.flatMap(({ type, subject }) => {
    const [, name, hash = '', size] = SUBJECT.exec(subject ?? '') ?? [];
    const fn = name === undefined ? DigestFunction.impliedBy(hash) : DigestFunction.byName(name);
    return type === 'MISSING' && fn?.isHash(hash) ? [Digest.parse(fn, hash, Number(size))] : [];
  });
}

function orNone<T>(read: () => T[]): T[] {
  try {
    return read();
  } catch {
    return [];
  }
}
