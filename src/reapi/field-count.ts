import protobufjs from 'protobufjs/minimal.js';

/** The fields of a message that hold messages themselves, by number. */
export interface Nesting {
  readonly [field: number]: Nesting | undefined;
}

const MIN_FIELD_BYTES = 2;
const LENGTH_DELIMITED = 2;

/**
 * Whether an encoded message has over `limit` fields, with those of the messages that `nesting` names. Two bytes
 * can decode into an object of a hundred, so a message's size does not bound its memory. This allocates nothing.
 */
export function hasMoreFields(bytes: Uint8Array, limit: number, nesting: Nesting = {}): boolean {
  if (bytes.length <= limit * MIN_FIELD_BYTES) return false;
  const reader = protobufjs.Reader.create(bytes);
  let count = 0;
  const countUpTo = (end: number, fields: Nesting): void => {
    while (reader.pos < end && ++count <= limit) {
      const tag = reader.uint32();
      const inner = (tag & 7) === LENGTH_DELIMITED ? fields[tag >>> 3] : undefined;
      if (inner) countUpTo(reader.uint32() + reader.pos, inner);
      else reader.skipType(tag & 7);
    }
  };
  try {
    countUpTo(reader.len, nesting);
  } catch {
    // Decoding stops at the same place, and says why.
  }
  return count > limit;
}
