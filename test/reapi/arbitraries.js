import fc from 'fast-check';
import { Code, hasCode } from '#clientd/base/status-error.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';

export const SETTINGS = { seed: 2018, numRuns: 500 };

export const anyDigest = fc
  .tuple(fc.constantFrom(...DigestFunction.all), fc.uint8Array(), fc.maxSafeNat())
  .map(([fn, bytes, sizeBytes]) => Digest.parse(fn, fn.hash(bytes), sizeBytes));

/** `bytes` with a few of them overwritten, and perhaps cut short. */
export function damaged(bytes) {
  const edits = fc.array(fc.tuple(fc.nat(bytes.length - 1), fc.nat(255)), { maxLength: 4 });
  return fc
    .tuple(edits, fc.option(fc.nat(bytes.length), { nil: undefined, freq: 2 }))
    .map(([edits, length]) => {
      const copy = Buffer.from(bytes);
      for (const [at, byte] of edits) copy[at] = byte;
      return copy.subarray(0, length);
    });
}

/** What a parser gives, or nothing if it says INVALID_ARGUMENT. Any other failure is the parser's own. */
export function unlessRefused(parse) {
  try {
    return parse();
  } catch (error) {
    if (hasCode(error, Code.INVALID_ARGUMENT)) return undefined;
    throw error;
  }
}

export const refusal = (message) => ({ code: Code.INVALID_ARGUMENT, message });
