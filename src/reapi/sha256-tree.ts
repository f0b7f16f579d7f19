import { createHash } from 'node:crypto';

const LEAF_BYTES = 1024;

function firstPrimes(count: number): bigint[] {
  const primes: bigint[] = [];
  for (let candidate = 2n; primes.length < count; candidate++) {
    if (primes.every((prime) => candidate % prime !== 0n)) primes.push(candidate);
  }
  return primes;
}

/** The first 32 bits after the point of a root, which is how SHA-256 defines its constants. */
function rootFraction(value: bigint, degree: bigint): number {
  const scaled = value << (32n * degree);
  let root = 0n;
  for (let bit = 1n << 40n; bit > 0n; bit >>= 1n) {
    if ((root | bit) ** degree <= scaled) root |= bit;
  }
  return Number(BigInt.asIntN(32, root));
}

const PRIMES = firstPrimes(64);
const ROUND_CONSTANTS = PRIMES.map((prime) => rootFraction(prime, 3n));
const PARENT_STATE = PRIMES.slice(8, 16).map((prime) => rootFraction(prime, 2n));

const schedule = new DataView(new ArrayBuffer(256));
const word = (index: number): number => schedule.getInt32(4 * index);
const rotate = (value: number, bits: number): number => (value >>> bits) | (value << (32 - bits));

/** SHA-256's block cipher over two hashes, without the final addition. No library offers it bare. */
function parentHash(left: Buffer, right: Buffer): Buffer {
  for (let at = 0; at < 32; at += 4) {
    schedule.setInt32(at, left.readInt32BE(at));
    schedule.setInt32(32 + at, right.readInt32BE(at));
  }
  let [a = 0, b = 0, c = 0, d = 0, e = 0, f = 0, g = 0, h = 0] = PARENT_STATE;
  for (let round = 0; round < 64; round++) {
    if (round >= 16) {
      const far = word(round - 15);
      const near = word(round - 2);
      const mixedFar = rotate(far, 7) ^ rotate(far, 18) ^ (far >>> 3);
      const mixedNear = rotate(near, 17) ^ rotate(near, 19) ^ (near >>> 10);
      schedule.setInt32(4 * round, (word(round - 16) + mixedFar + word(round - 7) + mixedNear) | 0);
    }
    const choice = (e & f) ^ (~e & g);
    const majority = (a & b) ^ (a & c) ^ (b & c);
    const input = (ROUND_CONSTANTS[round] ?? 0) + word(round);
    const first = (h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + choice + input) | 0;
    const second = ((rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + majority) | 0;
    h = g;
    g = f;
    f = e;
    e = (d + first) | 0;
    d = c;
    c = b;
    b = a;
    a = (first + second) | 0;
  }
  const hash = Buffer.allocUnsafe(32);
  [a, b, c, d, e, f, g, h].forEach((value, index) => hash.writeInt32BE(value, 4 * index));
  return hash;
}

/** SHA256TREE: SHA-256 over leaves of 1 KiB, joined in a binary tree whose left sides are full. */
export class Sha256TreeHasher {
  private leaf = createHash('sha256');
  private leafBytes = 0;
  private finishedLeaves = 0;
  /** The hashes of the full subtrees so far, largest first. */
  private readonly subtrees: Buffer[] = [];

  update(chunk: Uint8Array): void {
    for (let start = 0; start < chunk.length;) {
      // A full leaf is finished only when more follows, since the last one is never empty.
      if (this.leafBytes === LEAF_BYTES) this.finishLeaf();
      const part = chunk.subarray(start, start + LEAF_BYTES - this.leafBytes);
      this.leaf.update(part);
      this.leafBytes += part.length;
      start += part.length;
    }
  }

  digest(encoding: 'hex'): string {
    return this.subtrees
      .reduceRight((right, left) => parentHash(left, right), this.leaf.digest())
      .toString(encoding);
  }

  private finishLeaf(): void {
    let hash: Buffer = this.leaf.digest();
    for (let leaves = ++this.finishedLeaves; leaves % 2 === 0; leaves /= 2) {
      hash = parentHash(this.subtrees.pop() ?? hash, hash);
    }
    this.subtrees.push(hash);
    this.leaf = createHash('sha256');
    this.leafBytes = 0;
  }
}
