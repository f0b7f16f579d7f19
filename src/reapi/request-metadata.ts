import type { Call } from './call.js';
import { re } from './messages.js';

/** The header in which a client says which invocation, target and action a call is for. */
export const REQUEST_METADATA = 'build.bazel.remote.execution.v2.requestmetadata-bin';

const INVOCATION_ID_FIELD = 3;
/** The mnemonic, the target and the configuration. */
const FIRST_LABEL_FIELD = 5;
const LAST_LABEL_FIELD = 7;
const LENGTH_DELIMITED = 2;
const NO_BYTES = Buffer.alloc(0);

/** Most calls come from the invocation that made the one before. */
let lastIdBytes = NO_BYTES;
let lastId = '';

/**
 * A call's RequestMetadata, decoded no further than it is asked for. Each action has a header of its own, and to
 * decode it whole takes 4 µs, which is 3% of a call that is answered from this disk.
 */
export class CallOrigin {
  private constructor(
    /** Never empty. */
    readonly invocationId: string,
    private readonly header: Buffer,
    private readonly labelsStart: number,
    private readonly labelsEnd: number,
  ) {}

  /** Nothing if the header is absent, malformed or names no invocation. It is advisory, so none is an error. */
  static of({ headers }: Call): CallOrigin | undefined {
    const header = headers.get(REQUEST_METADATA)?.[0];
    if (header === undefined || typeof header === 'string') return undefined;
    let id = '';
    let labelsStart = header.length;
    let labelsEnd = 0;
    for (let at = 0; at < header.length;) {
      const tag = header[at] ?? 0;
      const first = header[at + 1] ?? 0;
      const second = first < 0x80 ? 0 : (header[at + 2] ?? 0);
      const isPlain = tag > 7 && tag < 0x80 && (tag & 7) === LENGTH_DELIMITED && second < 0x80;
      if (!isPlain) return CallOrigin.ofUnusual(header);
      const start = at + (first < 0x80 ? 2 : 3);
      const end = start + (first & 0x7f) + (second << 7);
      if (end > header.length) return undefined;
      const field = tag >> 3;
      if (field === INVOCATION_ID_FIELD) id = idAt(header, start, end);
      if (field >= FIRST_LABEL_FIELD && field <= LAST_LABEL_FIELD) {
        labelsStart = Math.min(labelsStart, at);
        labelsEnd = end;
      }
      at = end;
    }
    return id === '' ? undefined : new CallOrigin(id, header, labelsStart, labelsEnd);
  }

  /** For a header with a field of 16 KiB, or of a kind that the protocol does not have today. */
  private static ofUnusual(header: Buffer): CallOrigin | undefined {
    const id = decodeRequestMetadata(header)?.toolInvocationId;
    return id ? new CallOrigin(id, header, 0, header.length) : undefined;
  }

  /** As in "bazel 9.0.0". */
  tool(): string {
    const { toolName, toolVersion } = decodeRequestMetadata(this.header)?.toolDetails ?? {};
    return `${toolName ?? ''} ${toolVersion ?? ''}`.trim();
  }

  /** An encoded RequestMetadata that has the mnemonic, the target and the configuration, and seldom more. */
  labels(): Buffer {
    return this.header.subarray(this.labelsStart, this.labelsEnd);
  }
}

/** Nothing if it is malformed. */
export function decodeRequestMetadata(bytes: Uint8Array): re.RequestMetadata | undefined {
  try {
    return re.RequestMetadata.decode(bytes);
  } catch {
    return undefined;
  }
}

function idAt(header: Buffer, start: number, end: number): string {
  let isSame = end - start === lastIdBytes.length;
  for (let at = start; isSame && at < end; at++) isSame = header[at] === lastIdBytes[at - start];
  if (isSame) return lastId;
  lastIdBytes = Buffer.from(header.subarray(start, end));
  return (lastId = lastIdBytes.toString());
}
