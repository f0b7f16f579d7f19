import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { systemClock } from '#clientd/base/clock.js';
import { createLog } from '#clientd/base/log.js';
import { Code } from '#clientd/base/status-error.js';
import { Cache } from '#clientd/cache/cache.js';
import { GrpcServer } from '#clientd/grpc/grpc-server.js';
import { MAX_BATCH_BYTES } from '#clientd/grpc/limits.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { re } from '#clientd/reapi/messages.js';
import {
  ActionCache,
  ByteStream,
  Capabilities,
  ContentAddressableStorage,
  Execution,
} from '#clientd/reapi/methods.js';
import { Store } from '#clientd/store/store.js';
import { connect } from '../fixtures/grpc-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';

const { SHA256 } = DigestFunction;
const { batchReadBlobs, batchUpdateBlobs, findMissingBlobs } = ContentAddressableStorage;
const MALFORMED = { hash: 'xyz', sizeBytes: 1 };
const refusal = (message) => ({ code: Code.INVALID_ARGUMENT, message });

function newBlob(sizeBytes, fn = SHA256) {
  const bytes = randomBytes(sizeBytes);
  return { bytes, digest: Digest.of(fn, bytes) };
}

describe('the gRPC services, on a real store', () => {
  let store, cache, server, client;

  before(async () => {
    const directory = temporaryDirectory('services');
    const shared = { clock: systemClock, log: createLog('silent') };
    store = await Store.open({ directory: join(directory, 'store'), maxSizeBytes: 2 ** 30, ...shared });
    cache = new Cache({ clusters: [], existenceForMs: 60_000, store, database: store.database, ...shared });
    server = new GrpcServer({ routes: cache, outputs: {}, log: shared.log });
    await server.listenOnSocket(join(directory, 'grpc'));
    client = connect(join(directory, 'grpc'));
  });

  after(async () => {
    client.close();
    await server.close();
    await cache.close();
    await store.close();
  });

  const assertMissing = async (...digests) => assert.deepEqual(await client.findMissing(digests), digests);

  it("gives a route's capabilities, and lists the routes for an unknown instance", async () => {
    const { cacheCapabilities } = await client.unary(Capabilities.getCapabilities, {
      instanceName: 'local/a',
    });
    assert.ok(cacheCapabilities.digestFunctions.includes(SHA256.id));
    assert.ok(cacheCapabilities.maxBatchTotalSizeBytes <= MAX_BATCH_BYTES);
    await assert.rejects(
      client.unary(Capabilities.getCapabilities, { instanceName: 'typo' }),
      refusal(/typo.*local/),
    );
    await assert.rejects(client.put('x', { instance: 'typo' }), refusal(/typo.*local/));
  });

  describe('ByteStream', () => {
    for (const sizeBytes of [0, 1, 65_536, 65_537, 5_000_000]) {
      it(`returns the ${sizeBytes} bytes that were written`, async () => {
        const { bytes, digest } = newBlob(sizeBytes);
        await client.put(bytes);
        assert.ok((await client.read(digest)).equals(bytes));
        assert.deepEqual(await client.findMissing([digest]), []);
      });
    }

    it('reads a range', async () => {
      const { bytes, digest } = newBlob(300_000);
      await client.put(bytes);
      for (const [offset, limit] of [
        [0, 1],
        [7, 0],
        [7, 270_000],
        [299_999, 5],
        [300_000, 0],
      ]) {
        const expected = bytes.subarray(offset, limit ? offset + limit : undefined);
        assert.ok((await client.read(digest, { offset, limit })).equals(expected), `${offset}+${limit}`);
      }
      await assert.rejects(client.read(digest, { offset: 300_001 }), { code: Code.OUT_OF_RANGE });
      await assert.rejects(client.read(digest, { offset: -1 }), { code: Code.OUT_OF_RANGE });
      await assert.rejects(client.read(digest, { limit: -1 }), refusal(/read_limit -1/));
    });

    it('tells a missing blob from a name that it cannot serve', async () => {
      const { digest } = newBlob(9);
      const read = (resourceName) => client.collect(ByteStream.read, { resourceName });
      await assert.rejects(client.read(digest), { code: Code.NOT_FOUND });
      await assert.rejects(read('blobs/xyz/1'), refusal(/"xyz" is neither a hash/));
      await assert.rejects(read(`compressed-blobs/brotli/${digest}`), refusal(/brotli is not supported/));
    });

    /** Each step is `[start, end, other fields]`, of the blob's bytes and one more. */
    function write({ bytes, digest }, steps) {
      const source = Buffer.concat([bytes, Buffer.of(0)]);
      const requests = steps.map(([start, end, fields]) => ({
        resourceName: `uploads/u/blobs/${digest}`,
        writeOffset: start,
        data: source.subarray(start, end),
        ...fields,
      }));
      return client.clientStream(ByteStream.write, requests);
    }
    const FINISH = { finishWrite: true };

    it('takes a repeated name and requests without data', async () => {
      const blob = newBlob(20);
      const response = await write(blob, [
        [0, 0],
        [0, 5],
        [5, 5],
        [5, 20],
        [20, 20, FINISH],
      ]);
      assert.equal(response.committedSize, 20);
      assert.deepEqual(await client.read(blob.digest), blob.bytes);
    });

    const brokenWrites = [
      ['has no request', [], /without a request/],
      ['has no name', [[0, 20, { ...FINISH, resourceName: '' }]], /resource name ""/],
      [
        'changes its name',
        [
          [0, 5],
          [5, 20, { ...FINISH, resourceName: 'x' }],
        ],
        /changed its resource name/,
      ],
      ['starts in the middle', [[5, 20, FINISH]], /write_offset 5 where 0/],
      [
        'skips bytes',
        [
          [0, 5],
          [6, 20, FINISH],
        ],
        /write_offset 6 where 5/,
      ],
      [
        'repeats bytes',
        [
          [0, 5],
          [4, 20, FINISH],
        ],
        /write_offset 4 where 5/,
      ],
      ['is short', [[0, 19, FINISH]], /19 bytes, not 20/],
      [
        'is long',
        [
          [0, 20],
          [20, 21, FINISH],
        ],
        /21 bytes, not 20/,
      ],
      ['never finishes', [[0, 20]], /without finish_write/],
      [
        'goes on after finishing',
        [
          [0, 20, FINISH],
          [20, 20],
        ],
        /after finish_write/,
      ],
      ['has the wrong bytes', [[0, 20, { ...FINISH, data: Buffer.alloc(20) }]], /hash/],
    ];
    for (const [what, steps, cause] of brokenWrites) {
      it(`keeps nothing of a write that ${what}, and takes the blob afterwards`, async () => {
        const blob = newBlob(20);
        await assert.rejects(write(blob, steps), refusal(cause));
        await assertMissing(blob.digest);
        await client.put(blob.bytes);
        assert.deepEqual(await client.read(blob.digest), blob.bytes);
      });
    }

    it("reports a write's status as its progress, or complete", async () => {
      const blob = newBlob(100_000);
      const status = async () => {
        const request = { resourceName: `uploads/u/blobs/${blob.digest}` };
        const { committedSize, complete } = await client.unary(ByteStream.queryWriteStatus, request);
        return [committedSize, complete];
      };
      await assert.rejects(write(blob, [[0, 50_000]]));
      assert.deepEqual(await status(), [50_000, false]);
      await client.put(blob.bytes);
      assert.deepEqual(await status(), [100_000, true]);
    });
  });

  describe('ContentAddressableStorage', () => {
    const codes = (responses) => responses.map(({ status }) => status.code);

    it('gives each blob of a batch its own status', async () => {
      const [good, wrong, short, packed] = [9, 9, 9, 9].map((size) =>
        newBlob(size, DigestFunction.byName('sha1')),
      );
      const empty = Digest.empty(good.digest.fn);
      const requests = [
        { digest: MALFORMED, data: Buffer.of(1) },
        { digest: wrong.digest.toMessage(), data: good.bytes },
        { digest: good.digest.toMessage(), data: good.bytes },
        { digest: short.digest.toMessage(), data: short.bytes.subarray(1) },
        { digest: packed.digest.toMessage(), data: packed.bytes, compressor: re.Compressor.Value.BROTLI },
        { digest: empty.toMessage() },
      ];
      const { OK, INVALID_ARGUMENT: INVALID, NOT_FOUND } = Code;
      const written = await client.unary(batchUpdateBlobs, { requests });
      assert.deepEqual(codes(written.responses), [INVALID, INVALID, OK, INVALID, INVALID, OK]);

      const digests = requests.map(({ digest }) => digest);
      const read = await client.unary(batchReadBlobs, { digests });
      assert.deepEqual(codes(read.responses), [INVALID, NOT_FOUND, OK, NOT_FOUND, NOT_FOUND, OK]);
      assert.deepEqual(read.responses[2].data, good.bytes);
      for (const { responses } of [written, read]) {
        assert.deepEqual(
          responses.map(({ digest }) => digest.hash),
          digests.map(({ hash }) => hash),
        );
      }
    });

    it('answers empty requests', async () => {
      assert.deepEqual(await client.findMissing([]), []);
      assert.deepEqual((await client.unary(batchReadBlobs, {})).responses, []);
      assert.deepEqual((await client.unary(batchUpdateBlobs, {})).responses, []);
    });

    it('bounds the total of a batch read', async () => {
      const half = { hash: 'a'.repeat(64), sizeBytes: MAX_BATCH_BYTES / 2 + 1 };
      await assert.rejects(
        client.unary(batchReadBlobs, { digests: [half, half] }),
        refusal(/use ByteStream/),
      );
    });

    it('refuses to look for a malformed digest', async () => {
      const find = (request) => client.unary(findMissingBlobs, request);
      await assert.rejects(find({ blobDigests: [MALFORMED] }), refusal(/"xyz" is not a sha256 hash/));
      await assert.rejects(
        find({ blobDigests: [{ hash: 'a'.repeat(64), sizeBytes: -1 }] }),
        refusal(/-1 is not/),
      );
      await assert.rejects(find({ digestFunction: 99 }), refusal(/99 is not supported/));
    });
  });

  describe('ActionCache', () => {
    it('misses, then gives what it was given', async () => {
      const actionDigest = (await client.put(randomBytes(9))).toMessage();
      const get = () => client.unary(ActionCache.getActionResult, { actionDigest });
      await assert.rejects(get(), { code: Code.NOT_FOUND });
      const actionResult = { stdoutDigest: (await client.put('out')).toMessage() };
      await client.unary(ActionCache.updateActionResult, { actionDigest, actionResult });
      assert.equal((await get()).stdoutDigest.hash, actionResult.stdoutDigest.hash);
    });

    it('names what a request lacks', async () => {
      const actionDigest = newBlob(9).digest.toMessage();
      await assert.rejects(client.unary(ActionCache.getActionResult, {}), refusal(/no action_digest/));
      await assert.rejects(
        client.unary(ActionCache.updateActionResult, { actionDigest }),
        refusal(/no action_result/),
      );
      await assert.rejects(client.collect(Execution.execute, { actionDigest: MALFORMED }), refusal(/"xyz"/));
    });
  });
});
