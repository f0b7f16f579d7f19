import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { re } from '#clientd/reapi/messages.js';
import { ActionCache, Capabilities, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { assertBytes, decompress, rejectsWith } from './target.js';

/** The input of the published test vectors of BLAKE3 and SHA256TREE. */
const BYTES = Buffer.from(Array.from({ length: 102_400 }, (_, index) => index % 251));
const hashWith = (algorithm, prefix = '') => createHash(algorithm).update(prefix).update(BYTES).digest('hex');

/** These are told by the length of the hash. */
const UNNAMED = Object.fromEntries(
  ['MD5', 'SHA1', 'SHA256', 'SHA384', 'SHA512'].map((name) => [name, hashWith(name)]),
);
const NAMED = {
  BLAKE3: 'bc3e3d41a1146b069abffad3c0d44860cf664390afce4d9661f7902e7943e085',
  SHA256TREE: '0668d69e5331840d2f1823d717b7b3f5d1fdc8a09504cddb692b87ff83d50e5f',
  GITSHA1: hashWith('sha1', `blob ${BYTES.length}\0`),
};

export function digestFunctionCases(target) {
  describe('digest functions', () => {
    for (const [name, hash] of Object.entries({ ...UNNAMED, ...NAMED })) {
      it(`serves ${name} in each kind of call`, async () => {
        const id = re.DigestFunction.Value[name];
        const { cacheCapabilities } = await target.unary(Capabilities.getCapabilities);
        assert.ok(cacheCapabilities.digestFunctions.includes(id));

        const digest = { hash, sizeBytes: BYTES.length };
        const unnamed = `${hash}/${BYTES.length}`;
        const path = name in NAMED ? `${name.toLowerCase()}/${unnamed}` : unnamed;
        const call = (method, fields) =>
          target.unary(method, { digestFunction: name in NAMED ? id : 0, ...fields });
        const countMissing = async () =>
          (await call(Cas.findMissingBlobs, { blobDigests: [digest] })).missingBlobDigests.length;

        await rejectsWith(
          target.write(target.uploadName(path), target.fresh(BYTES.length)),
          'INVALID_ARGUMENT',
        );
        assert.equal(await countMissing(), 1);
        assert.equal(await target.write(target.uploadName(path), BYTES), BYTES.length);
        assert.equal(await countMissing(), 0);
        assertBytes(await target.read(path), BYTES);
        assertBytes(decompress(await target.readCompressed(path)), BYTES);
        assertBytes((await call(Cas.batchReadBlobs, { digests: [digest] })).responses[0].data, BYTES);
        const { responses } = await call(Cas.batchUpdateBlobs, { requests: [{ digest, data: BYTES }] });
        assert.equal(responses[0].status.code, 0);

        await call(ActionCache.updateActionResult, {
          actionDigest: digest,
          actionResult: { stdoutDigest: digest },
        });
        assert.equal(
          (await call(ActionCache.getActionResult, { actionDigest: digest })).stdoutDigest.hash,
          hash,
        );
        if (name in NAMED) await rejectsWith(target.read(unnamed), 'NOT_FOUND');
      });
    }

    it('refuses a function that it does not have', async () => {
      const request = {
        digestFunction: re.DigestFunction.Value.MURMUR3,
        blobDigests: [{ hash: UNNAMED.MD5, sizeBytes: 1 }],
      };
      await rejectsWith(target.unary(Cas.findMissingBlobs, request), 'INVALID_ARGUMENT');
    });
  });
}
