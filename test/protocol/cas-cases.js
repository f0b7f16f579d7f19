import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { Capabilities, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';
import { KIB, MIB, assertBytes, compress, decompress, rejectsWith } from './target.js';

const { ZSTD } = re.Compressor.Value;
const messageOf = (bytes) => digestOf(bytes).toMessage();

/** The order of a batch's responses is free, so they are looked up by digest. */
function inOrderOf(blobs, { responses }) {
  assert.equal(responses.length, blobs.length);
  const byHash = new Map(responses.map((response) => [response.digest.hash, response]));
  return blobs.map((bytes) => byHash.get(digestOf(bytes).hash));
}
const codesOf = (responses) => responses.map(({ status }) => status?.code ?? Code.OK);

export function casCases(target) {
  const capabilities = () => target.unary(Capabilities.getCapabilities);
  const readBatch = async (blobs, fields) =>
    inOrderOf(blobs, await target.unary(Cas.batchReadBlobs, { digests: blobs.map(messageOf), ...fields }));
  const writeBatch = async (blobs, fieldsOf = (data) => ({ data })) => {
    const requests = blobs.map((bytes, index) => ({ digest: messageOf(bytes), ...fieldsOf(bytes, index) }));
    return codesOf(inOrderOf(blobs, await target.unary(Cas.batchUpdateBlobs, { requests })));
  };

  describe('Capabilities', () => {
    it('announces what Bazel 7 to 9 need, and zstd whatever the server has', async () => {
      const { lowApiVersion, highApiVersion, cacheCapabilities: cache } = await capabilities();
      assert.deepEqual([lowApiVersion.major, lowApiVersion.minor, highApiVersion.major], [2, 0, 2]);
      assert.ok(cache.digestFunctions.includes(re.DigestFunction.Value.SHA256));
      assert.equal(cache.actionCacheUpdateCapabilities.updateEnabled, true);
      assert.ok(cache.supportedCompressors.includes(ZSTD));
      assert.ok(cache.supportedBatchUpdateCompressors.includes(ZSTD));
    });
  });

  describe('batches', () => {
    it('moves a batch of the announced size within the 4 MiB that clients accept', async () => {
      const { maxBatchTotalSizeBytes } = (await capabilities()).cacheCapabilities;
      const blobs = Array.from({ length: 500 }, () => target.fresh(Math.floor(maxBatchTotalSizeBytes / 500)));
      assert.deepEqual(new Set(await writeBatch(blobs)), new Set([Code.OK]));
      assert.deepEqual(
        await target.origin.findMissing(
          blobs.map((bytes) => digestOf(bytes)),
          target.originOptions,
        ),
        [],
      );
      (await readBatch(blobs)).forEach(({ data }, index) => assertBytes(data, blobs[index]));
    });

    it("takes a batch of 12 MiB, which is over the server's limit", async () => {
      const blobs = [6 * MIB, 3 * MIB, 3 * MIB].map((sizeBytes) => target.fresh(sizeBytes));
      assert.deepEqual(await writeBatch(blobs), [Code.OK, Code.OK, Code.OK]);
      for (const bytes of blobs) await target.assertStored(digestOf(bytes), bytes);
    });

    it('fails each write alone', async () => {
      const blobs = [target.fresh(100), target.fresh(100), Buffer.alloc(0)];
      const codes = await writeBatch(blobs, (data, index) => ({ data: index === 0 ? blobs[1] : data }));
      assert.deepEqual(codes, [Code.INVALID_ARGUMENT, Code.OK, Code.OK]);
      await target.assertAbsent(digestOf(blobs[0]));
      await target.assertStored(digestOf(blobs[1]), blobs[1]);
    });

    it('fails each read alone, and compresses nothing unasked', async () => {
      const present = [target.fresh(100), target.fresh(2 * MIB)];
      for (const bytes of present) await target.seed(bytes);
      const responses = await readBatch([...present, target.fresh(100), Buffer.alloc(0)]);
      assert.deepEqual(codesOf(responses), [Code.OK, Code.OK, Code.NOT_FOUND, Code.OK]);
      present.forEach((bytes, index) => assertBytes(responses[index].data, bytes));
      assert.ok(responses.every(({ compressor }) => !compressor));
    });

    it('takes zstd, and fails a bad frame alone', async () => {
      const blobs = [target.fresh(100), target.fresh(100), target.fresh(300 * KIB)];
      const fieldsOf = (bytes, index) => ({ compressor: ZSTD, data: index === 0 ? bytes : compress(bytes) });
      assert.deepEqual(await writeBatch(blobs, fieldsOf), [Code.INVALID_ARGUMENT, Code.OK, Code.OK]);
      await target.assertAbsent(digestOf(blobs[0]));
      for (const bytes of blobs.slice(1)) await target.assertStored(digestOf(bytes), bytes);
    });

    it('gives zstd to a client that accepts it', async () => {
      const bytes = target.fresh(300 * KIB);
      await target.seed(bytes);
      const [{ compressor, data }] = await readBatch([bytes], { acceptableCompressors: [ZSTD] });
      assert.equal(compressor, ZSTD);
      assertBytes(decompress(data), bytes);
    });
  });

  describe('FindMissingBlobs', () => {
    it('sees a blob that arrives after it was missing', async () => {
      const bytes = target.fresh(100);
      assert.deepEqual(await target.findMissing([digestOf(bytes)]), [String(digestOf(bytes))]);
      await target.seed(bytes);
      assert.deepEqual(await target.findMissing([digestOf(bytes)]), []);
    });

    it("answers a request of 6 MB, which is over the server's limit", async () => {
      const digests = Array.from({ length: 86_000 }, (_, index) => digestOf(`absent ${index}`));
      const expected = digests.map(String).sort();
      for (const index of [0, 40_000, digests.length])
        digests.splice(index, 0, await target.seed(target.fresh(20)));
      const blobDigests = digests.map((digest) => digest.toMessage());
      assert.ok(encode(re.FindMissingBlobsRequest, { blobDigests }).length > 6e6);
      const client = target.connect({ 'grpc.max_receive_message_length': -1 });
      const missing = await client.findMissing(digests, { instance: target.instance });
      assert.ok(missing.map(String).sort().join() === expected.join(), `${missing.length} are missing`);
    });
  });

  describe('GetTree', () => {
    const getTree = (root, fields) =>
      target.collect(Cas.getTree, { rootDigest: root.toMessage(), ...fields });
    const directoriesIn = (pages) => pages.flatMap(({ directories }) => directories);
    const namesIn = (pages) => directoriesIn(pages).map(({ files }) => files[0].name);

    /** Seeds 13 directories on three levels, each known by the name of its one file, but for those `lost`. */
    async function seedTree(lost = []) {
      const content = target.fresh(20);
      const names = [];
      const specs = new Map();
      const folder = (name, depth) => {
        const spec = { [name]: content };
        for (const child of depth > 0 ? 'abc' : '') spec[`to-${child}`] = folder(name + child, depth - 1);
        names.push(name);
        specs.set(name, spec);
        return spec;
      };
      const { root, blobs } = encodeFolder(folder('r', 2));
      const omitted = lost.map((name) => encodeFolder(specs.get(name)).root.hash);
      for (const bytes of blobs) if (!omitted.includes(digestOf(bytes).hash)) await target.seed(bytes);
      return { root, names: names.sort() };
    }

    it('gives every directory, and no token at the end', async () => {
      const { root, names } = await seedTree();
      const pages = await getTree(root);
      assert.deepEqual(namesIn(pages).sort(), names);
      assert.equal(pages.at(-1).nextPageToken, '');
    });

    it('keeps to page_size, and goes on from each token', async () => {
      const { root, names } = await seedTree();
      const pages = await getTree(root, { pageSize: 4 });
      assert.deepEqual(namesIn(pages).sort(), names);
      assert.ok(pages.every(({ directories }) => directories.length <= 4));
      for (const [index, { nextPageToken: pageToken }] of pages.slice(0, -1).entries()) {
        const rest = await getTree(root, { pageSize: 4, pageToken });
        assert.deepEqual(namesIn([...pages.slice(0, index + 1), ...rest]).sort(), names);
      }
    });

    it('keeps each page within the 4 MiB that clients accept', async () => {
      const empty = messageOf('');
      const directories = [];
      for (const name of 'abcdef') {
        const files = Array.from({ length: 4000 }, (_, index) => ({
          name: `${name.repeat(180)}${10_000 + index}`,
          digest: empty,
        }));
        directories.push({ name, digest: (await target.seed(encode(re.Directory, { files }))).toMessage() });
      }
      const root = await target.seed(encode(re.Directory, { directories }));
      assert.equal(directoriesIn(await getTree(root)).length, 7);
    });

    it('omits what is missing, but needs the root', async () => {
      const { root, names } = await seedTree(['rb']);
      assert.deepEqual(
        namesIn(await getTree(root)).sort(),
        names.filter((name) => !name.startsWith('rb')),
      );
      await rejectsWith(getTree(digestOf(target.fresh(100))), 'NOT_FOUND');
    });

    it('takes the empty blob for an empty directory', async () => {
      const directories = directoriesIn(await getTree(digestOf('')));
      assert.deepEqual(
        directories.map((directory) => encode(re.Directory, directory).length),
        [0],
      );
    });
  });
}
