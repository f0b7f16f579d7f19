import assert from 'node:assert/strict';
import fc from 'fast-check';
import { encodeEntry, encodeStatResponses, fileResponse } from '#clientd/outputs/stat-responses.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { encode, outputService } from '#clientd/reapi/messages.js';

describe('the answer to BatchStat', () => {
  it('has the bytes that the generated encoder gives', () => {
    const nearPower = fc.tuple(fc.nat(52), fc.nat(1)).map(([bits, less]) => 2 ** bits - less);
    const digest = fc
      .tuple(fc.constantFrom(...DigestFunction.all), fc.uint8Array(), fc.oneof(nearPower, fc.maxSafeNat()))
      .map(([fn, bytes, sizeBytes]) => Digest.parse(fn, fn.hash(bytes), sizeBytes));
    const other = fc.constantFrom({}, { stat: {} }, { stat: { directory: {} } });

    const property = fc.property(fc.array(fc.oneof(digest, other)), (entries) => {
      const responses = entries.map((entry) => (entry instanceof Digest ? fileResponse(entry) : entry));
      assert.deepEqual(
        encodeStatResponses(entries.map((entry) => (entry instanceof Digest ? entry : encodeEntry(entry)))),
        encode(outputService.BatchStatResponse, { responses }),
      );
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });
});
