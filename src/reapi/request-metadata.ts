import type { Call } from './call.js';
import { re } from './messages.js';

/** The header in which a client says which invocation, target and action a call is for. */
export const REQUEST_METADATA = 'build.bazel.remote.execution.v2.requestmetadata-bin';

/** One call is often asked about several times in a row. */
let last: { readonly header: Buffer; readonly metadata: re.RequestMetadata | undefined } | undefined;

/** Nothing if the header is absent or malformed: it is advisory, so neither is an error. */
export function requestMetadataOf({ headers }: Call): re.RequestMetadata | undefined {
  const header = headers.get(REQUEST_METADATA)?.[0];
  if (header === undefined || typeof header === 'string') return undefined;
  if (last?.header !== header) last = { header, metadata: tryDecode(header) };
  return last.metadata;
}

function tryDecode(header: Buffer): re.RequestMetadata | undefined {
  try {
    return re.RequestMetadata.decode(header);
  } catch {
    return undefined;
  }
}
