const EDGES = [0, 1, 0x7f, 0x80, 0xff, 0xffff, 2 ** 24, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const HUGE_VARINT = Buffer.of(0xff, 0xff, 0xff, 0xff, 0x07);

const splice = (bytes, at, removed, added) =>
  Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + removed)]);

const MUTATIONS = [
  (random, bytes, at) => splice(bytes, at, 1, Buffer.of(bytes[at] ^ (1 << random.between(0, 7)))),
  (random, bytes, at) => splice(bytes, at, 1, random.bytes(1)),
  (random, bytes, at) => splice(bytes, at, 0, random.bytes(random.between(1, 8))),
  (random, bytes, at) => splice(bytes, at, random.between(1, 16), Buffer.alloc(0)),
  (_, bytes, at) => bytes.subarray(0, at),
  (_, bytes, at) => splice(bytes, at, 1, HUGE_VARINT),
  (random, bytes, at) => {
    const word = Buffer.alloc(4);
    word[random.pick(['writeUInt32LE', 'writeUInt32BE'])](random.pick(EDGES));
    return splice(bytes, random.chance(0.5) ? at - (at % 4) : at, 4, word);
  },
  (random, bytes, at) => {
    const piece = bytes.subarray(at, at + random.between(1, 64));
    return splice(bytes, at, 0, Buffer.concat(Array(random.pick([1, 2, 300])).fill(piece)));
  },
];

/** A copy with a few changes. Now and then it has none, which keeps the valid paths in use. */
export function mutate(random, valid) {
  let bytes = Buffer.from(valid);
  for (let left = random.pick([0, 1, 1, 1, 1, 2, 2, 4]); left > 0; left--) {
    bytes = random.pick(MUTATIONS)(random, bytes, random.between(0, bytes.length));
  }
  return bytes;
}
