import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { ByteStream, ContentAddressableStorage } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import {
  KIB,
  MIB,
  assertBytes,
  compress,
  decompress,
  eventually,
  rejectsWith,
  writeRequests,
} from './target.js';

const ZSTD = 'compressed-blobs/zstd';
/** A blob that travels in batches, one that is a file, and one that fits no ordinary message. */
const SIZES = [100, 300 * KIB, 5 * MIB + 1];

export function byteStreamCases(target) {
  /** Sends the start of a write and cancels it once the daemon has some. Gives the offset to resume at. */
  async function interrupt(name, data) {
    const cancel = new AbortController();
    async function* stalling() {
      yield* writeRequests(name, data, { finish: false });
      if (!cancel.signal.aborted) await once(cancel.signal, 'abort');
      throw cancel.signal.reason;
    }
    const ended = assert.rejects(target.client.clientStream(ByteStream.write, stalling()));
    try {
      await eventually(async () => assert.ok((await target.writeStatus(name)).committedSize > 0));
    } finally {
      cancel.abort();
      await ended;
    }
    const { committedSize, complete } = await target.writeStatus(name);
    assert.equal(complete, false);
    assert.ok(committedSize > 0, 'the daemon kept nothing');
    return committedSize;
  }

  describe('ByteStream', () => {
    for (const sizeBytes of SIZES) {
      it(`takes ${sizeBytes} bytes, and reports the write as complete`, async () => {
        const bytes = target.fresh(sizeBytes);
        const name = target.uploadName(digestOf(bytes));
        assert.equal(await target.write(name, bytes), sizeBytes);
        await target.assertStored(digestOf(bytes), bytes);
        assert.deepEqual(await target.writeStatus(name), { committedSize: sizeBytes, complete: true });
      });

      it(`gives each range of ${sizeBytes} bytes, cold and warm`, async () => {
        const half = Math.floor(sizeBytes / 2);
        const ranges = [
          [0, 0],
          [half, 0],
          [0, 1],
          [7, half],
          [sizeBytes - 1, 50],
          [sizeBytes, 0],
        ];
        for (const [offset, limit] of ranges) {
          const bytes = target.fresh(sizeBytes);
          const digest = await target.seed(bytes);
          const expected = bytes.subarray(offset, limit ? offset + limit : undefined);
          assertBytes(await target.read(digest, { offset, limit }), expected);
          assertBytes(await target.read(digest, { offset, limit }), expected);
        }
      });

      it(`keeps nothing of ${sizeBytes} wrong bytes, and then takes the right ones`, async () => {
        const bytes = target.fresh(sizeBytes);
        const name = target.uploadName(digestOf(bytes));
        await rejectsWith(target.write(name, target.fresh(sizeBytes)), 'INVALID_ARGUMENT');
        await target.assertAbsent(digestOf(bytes));
        assert.equal(await target.write(name, bytes), sizeBytes);
        await target.assertStored(digestOf(bytes), bytes);
      });
    }

    it('refuses a range outside the blob', async () => {
      const digest = await target.seed(target.fresh(100));
      await rejectsWith(target.read(digest, { offset: 101 }), 'OUT_OF_RANGE');
      await rejectsWith(target.read(digest, { offset: -1 }), 'OUT_OF_RANGE');
      await rejectsWith(target.read(digest, { limit: -1 }), 'INVALID_ARGUMENT');
    });

    it('does not give a blob under another size', async () => {
      const { hash } = await target.put(target.fresh(100));
      for (const sizeBytes of [99, 101]) {
        // Both servers can answer by the hash alone. What they then send is wrong bytes, not a miss.
        const request = { instanceName: target.originOptions.instance, digests: [{ hash, sizeBytes }] };
        const { responses } = await target.origin.unary(ContentAddressableStorage.batchReadBlobs, request);
        const isServed = target.server && !responses[0].status?.code;
        await rejectsWith(target.read(`${hash}/${sizeBytes}`), isServed ? 'DATA_LOSS' : 'NOT_FOUND');
      }
    });

    it("ignores an upload's metadata, and lets one uuid serve many blobs at once", async () => {
      const uuid = randomUUID();
      const blobs = [target.fresh(200 * KIB), target.fresh(200 * KIB), target.fresh(50)];
      const nameOf = (bytes) => `${target.uploadName(digestOf(bytes), 'blobs', uuid)}/src/main.c`;
      await Promise.all(blobs.map((bytes) => target.write(nameOf(bytes), bytes)));
      for (const bytes of blobs) await target.assertStored(digestOf(bytes), bytes);
    });

    it('answers racing and repeated writes of one blob with its full size', async () => {
      const bytes = target.fresh(MIB);
      const write = () => target.write(target.uploadName(digestOf(bytes)), bytes);
      assert.deepEqual(await Promise.all([write(), write(), write()]), [MIB, MIB, MIB]);
      assert.equal(await write(), MIB);
      await target.assertStored(digestOf(bytes), bytes);
    });

    it('always has the empty blob', async () => {
      const empty = digestOf('');
      assert.deepEqual(await target.findMissing([empty]), []);
      assert.equal((await target.read(empty)).length, 0);
      assert.equal(decompress(await target.readCompressed(empty)).length, 0);
      assert.equal(await target.write(target.uploadName(empty), Buffer.alloc(0)), 0);
    });

    describe('with zstd', () => {
      for (const sizeBytes of SIZES) {
        it(`takes ${sizeBytes} bytes, with a committed_size that Bazel accepts`, async () => {
          const bytes = target.fresh(sizeBytes);
          const data = compress(bytes);
          for (const attempt of ['new', 'present']) {
            const committed = await target.write(target.uploadName(digestOf(bytes), ZSTD), data);
            assert.ok([data.length, -1].includes(committed), `${committed} for a ${attempt} blob`);
            await target.assertStored(digestOf(bytes), bytes);
          }
        });

        it(`gives ${sizeBytes} bytes from an offset that counts plain bytes`, async () => {
          for (const readOffset of [0, sizeBytes - 30]) {
            const bytes = target.fresh(sizeBytes);
            const data = await target.readCompressed(await target.seed(bytes), { readOffset });
            assertBytes(decompress(data), bytes.subarray(readOffset));
          }
        });
      }

      it('makes a compressible blob smaller', async () => {
        const data = await target.readCompressed(await target.seed(target.fresh(MIB)));
        assert.ok(data.length < 0.6 * MIB, `${data.length} bytes`);
      });

      it('takes a stream of many frames', async () => {
        const bytes = target.fresh(300 * KIB);
        const frames = [bytes.subarray(0, 1000), bytes.subarray(1000)].map(compress);
        await target.write(target.uploadName(digestOf(bytes), ZSTD), Buffer.concat(frames));
        await target.assertStored(digestOf(bytes), bytes);
      });

      it('refuses a read_limit, and does not find a missing blob', async () => {
        const digest = await target.seed(target.fresh(100));
        await rejectsWith(target.readCompressed(digest, { readLimit: 10 }), 'INVALID_ARGUMENT');
        await rejectsWith(target.readCompressed(digestOf(target.fresh(100))), 'NOT_FOUND');
      });

      for (const [what, spoil] of Object.entries({
        'is not zstd': (bytes) => bytes,
        'is cut short': (bytes) => compress(bytes).subarray(0, -10),
        'holds other bytes': (bytes) => compress(Buffer.from(bytes).reverse()),
        'holds too many bytes': (bytes) => compress(Buffer.concat([bytes, Buffer.alloc(32 * MIB)])),
      })) {
        it(`keeps nothing of a write that ${what}`, async () => {
          const bytes = target.fresh(100 * KIB);
          const name = target.uploadName(digestOf(bytes), ZSTD);
          await rejectsWith(target.write(name, spoil(bytes)), 'INVALID_ARGUMENT');
          await target.assertAbsent(digestOf(bytes));
        });
      }
    });

    describe('after an interrupted write', () => {
      const sizeBytes = 8 * MIB;

      it('resumes where QueryWriteStatus says', async () => {
        const bytes = target.fresh(sizeBytes);
        const name = target.uploadName(digestOf(bytes));
        const offset = await interrupt(name, bytes.subarray(0, 3 * MIB));
        assert.ok(offset <= 3 * MIB);
        await target.assertAbsent(digestOf(bytes));
        assert.equal(await target.write(name, bytes.subarray(offset), { offset }), sizeBytes);
        await target.assertStored(digestOf(bytes), bytes);
      });

      it('resumes with zstd, from a plain offset and in a new frame', async () => {
        const bytes = target.fresh(sizeBytes);
        const name = target.uploadName(digestOf(bytes), ZSTD);
        const offset = await interrupt(name, compress(bytes).subarray(0, 3 * MIB));
        const rest = compress(bytes.subarray(offset));
        const committed = await target.write(name, rest, { offset });
        assert.ok([offset + rest.length, -1].includes(committed), `committed_size is ${committed}`);
        await target.assertStored(digestOf(bytes), bytes);
      });

      it('lets a client that never asks start again', async () => {
        const bytes = target.fresh(sizeBytes);
        const name = target.uploadName(digestOf(bytes));
        await interrupt(name, bytes.subarray(0, 3 * MIB));
        assert.equal(await target.write(name, bytes), sizeBytes);
        await target.assertStored(digestOf(bytes), bytes);
      });

      it('checks the hash across both parts, and takes the blob afterwards', async () => {
        const bytes = target.fresh(sizeBytes);
        const name = target.uploadName(digestOf(bytes));
        const offset = await interrupt(name, target.fresh(3 * MIB));
        await rejectsWith(target.write(name, bytes.subarray(offset), { offset }), 'INVALID_ARGUMENT');
        await target.assertAbsent(digestOf(bytes));
        assert.equal(await target.write(name, bytes), sizeBytes);
      });
    });
  });
}
