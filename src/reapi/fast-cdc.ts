import { createHash } from 'node:crypto';
import type { re } from './messages.js';

export interface FastCdcParams {
  /** A power of two from 1 KiB to 1 MiB. Chunks are from a quarter of it to four times it. */
  readonly averageBytes: number;
  readonly seed: number;
}

/** What the spec recommends. */
export const DEFAULT_FAST_CDC: FastCdcParams = { averageBytes: 512 * 1024, seed: 0 };

const MIN_AVERAGE_BYTES = 1024;
const MAX_AVERAGE_BYTES = 1024 * 1024;
const NORMALIZATION_LEVEL = 2;
/** No mask looks above bit 47, so the hash is kept in two 24-bit halves, which stay small integers. */
const HALF_BITS = 24;
const HALF_MASK = 2 ** HALF_BITS - 1;

/**
 * The paper's masks follow no formula. From 11 bits on, they are one of two base patterns and a prefix of its
 * further bits. Below that, each stands alone.
 */
const MASK_FAMILIES = [
  { base: 0x0018_0003_5300, furtherBits: [] },
  { base: 0x0190_0035_3000, furtherBits: [] },
  { base: 0x5900_0353_0000, furtherBits: [47, 32, 33, 28] },
  { base: 0xd90f_0353_0000, furtherBits: [] },
  { base: 0xd903_0353_7000, furtherBits: [34, 26, 36, 30, 29, 37] },
];

/** The mask with this many bits set, from 8 to 22. */
export function maskOf(bitCount: number): number {
  for (const { base, furtherBits } of MASK_FAMILIES) {
    const lacking = bitCount - base.toString(2).replaceAll('0', '').length;
    if (lacking >= 0 && lacking <= furtherBits.length)
      return furtherBits.slice(0, lacking).reduce((mask, bit) => mask + 2 ** bit, base);
  }
  throw new RangeError(`FastCDC has no mask of ${bitCount} bits`);
}

/** Nothing for parameters that are absent or out of range, which the spec says to ignore. */
export function parseFastCdcParams(
  message: re.IFastCdc2020Params | null | undefined,
): FastCdcParams | undefined {
  const averageBytes = message?.avgChunkSizeBytes ?? 0;
  const isInRange = averageBytes >= MIN_AVERAGE_BYTES && averageBytes <= MAX_AVERAGE_BYTES;
  if (!isInRange || !Number.isInteger(Math.log2(averageBytes))) return undefined;
  return { averageBytes, seed: message?.seed ?? 0 };
}

export const maxChunkBytes = ({ averageBytes }: FastCdcParams): number => 4 * averageBytes;

/** Finds the boundaries of FastCDC 2020, on the calling thread. */
export class FastCdc {
  private readonly gearLow = new Int32Array(256);
  private readonly gearHigh = new Int32Array(256);
  private readonly strictMask: number;
  private readonly looseMask: number;

  constructor(readonly params: FastCdcParams) {
    for (let byte = 0; byte < 256; byte++) {
      // The spec's "MD5(byte(i))" is over 64 copies of the byte, as its vectors show.
      const md5 = createHash('md5').update(Buffer.alloc(64, byte)).digest();
      const gear = md5.readBigUInt64BE() ^ BigInt(params.seed);
      this.gearLow[byte] = Number(BigInt.asUintN(HALF_BITS, gear));
      this.gearHigh[byte] = Number(BigInt.asUintN(HALF_BITS, gear >> BigInt(HALF_BITS)));
    }
    const bits = Math.log2(params.averageBytes);
    this.strictMask = maskOf(bits + NORMALIZATION_LEVEL);
    this.looseMask = maskOf(bits - NORMALIZATION_LEVEL);
  }

  /** Cuts from a boundary on. Unless `isEnd`, it leaves the tail in which a chunk could reach past `bytes`. */
  *cut(bytes: Uint8Array, isEnd: boolean): Iterable<Uint8Array> {
    const neededBytes = isEnd ? 1 : maxChunkBytes(this.params);
    for (let rest = bytes; rest.length >= neededBytes;) {
      const length = this.firstLength(rest);
      yield rest.subarray(0, length);
      rest = rest.subarray(length);
    }
  }

  private firstLength(bytes: Uint8Array): number {
    const { gearLow, gearHigh, params } = this;
    const length = Math.min(bytes.length, maxChunkBytes(params));
    // The paper rolls two bytes at a time, and so never looks at an odd last one.
    const end = length & ~1;
    let position = params.averageBytes >> 2;
    let low = 0;
    let high = 0;
    for (let phase = 0; phase < 2; phase++) {
      const mask = phase === 0 ? this.strictMask : this.looseMask;
      const limit = phase === 0 ? Math.min(end, params.averageBytes) : end;
      const maskLow = mask & HALF_MASK;
      const maskHigh = Math.floor(mask / 2 ** HALF_BITS) | 0;
      for (; position < limit; position++) {
        const byte = bytes[position] as number;
        const sum = ((low << 1) + (gearLow[byte] as number)) | 0;
        high = ((high << 1) + (gearHigh[byte] as number) + (sum >> HALF_BITS)) | 0;
        low = sum & HALF_MASK;
        if (((low & maskLow) | (high & maskHigh)) === 0) return position;
      }
    }
    return length;
  }
}
