// A small HTTP/2 and HPACK encoder, to send what no Node client can.
export const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
export const Type = { DATA: 0, HEADERS: 1, RST_STREAM: 3, SETTINGS: 4, CONTINUATION: 9 };
export const Flag = { END_STREAM: 0x1, END_HEADERS: 0x4, PADDED: 0x8, PRIORITY: 0x20 };

export function frame(type, flags, streamId, payload = Buffer.alloc(0)) {
  const header = Buffer.alloc(9);
  header.writeUIntBE(payload.length, 0, 3);
  header.writeUInt8(type, 3);
  header.writeUInt8(flags, 4);
  header.writeUInt32BE(streamId, 5);
  return Buffer.concat([header, payload]);
}

export function integer(pattern, prefixBits, value) {
  const mask = 2 ** prefixBits - 1;
  if (value < mask) return Buffer.of(pattern | value);
  const bytes = [pattern | mask];
  let rest = value - mask;
  for (; rest >= 0x80; rest >>= 7) bytes.push((rest & 0x7f) | 0x80);
  return Buffer.from([...bytes, rest]);
}

function string(text, isHuffman) {
  const bytes = Buffer.from(text);
  return Buffer.concat([integer(isHuffman ? 0x80 : 0, 7, bytes.length), bytes]);
}

const INDEXING = { incremental: [0x40, 6], without: [0x00, 4], never: [0x10, 4] };

/** `name` is text or a table index. `isHuffman` only sets the value's flag. */
export function literal(name, value, { indexing = 'without', isHuffman = false } = {}) {
  const isIndex = typeof name === 'number';
  const start = integer(...INDEXING[indexing], isIndex ? name : 0);
  return Buffer.concat([start, ...(isIndex ? [] : [string(name)]), string(value, isHuffman)]);
}

/** `cuts` are any natural numbers. Pieces may be empty. */
export function split(bytes, cuts) {
  const ends = cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b);
  return [...ends, bytes.length].map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end));
}

/** A HEADERS frame, and a CONTINUATION for each cut. Padding and priority are slashes, to catch a stray rewrite. */
export function headerFrames(streamId, block, { cuts = [], padding = null, hasPriority = false } = {}) {
  const [first, ...rest] = split(block, cuts);
  const isPadded = padding !== null;
  const payload = Buffer.concat([
    Buffer.from(isPadded ? [padding] : []),
    Buffer.alloc(hasPriority ? 5 : 0, '/'),
    first,
    Buffer.alloc(padding ?? 0, '/'),
  ]);
  const end = (index) => (index === rest.length ? Flag.END_HEADERS : 0);
  const flags = (isPadded ? Flag.PADDED : 0) | (hasPriority ? Flag.PRIORITY : 0) | end(0);
  const continuations = rest.map((piece, index) => frame(Type.CONTINUATION, end(index + 1), streamId, piece));
  return Buffer.concat([frame(Type.HEADERS, flags, streamId, payload), ...continuations]);
}

export function grpcMessage(bytes) {
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(bytes.length, 1);
  return Buffer.concat([prefix, bytes]);
}
