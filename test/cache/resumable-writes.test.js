import assert from 'node:assert/strict';
import { Code, cancelled } from '#clientd/base/status-error.js';
import { ResumableWrites } from '#clientd/cache/resumable-writes.js';
import { MIB, Rig, assertBytes, call, chunked, gate, randomBlob, read, until } from './rig.js';

describe('resumable writes', () => {
  let rig, route, writes;

  beforeEach(async () => {
    rig = await new Rig().start({ maxSizeBytes: 8 * MIB });
    route = rig.cache.resolve('local');
    writes = new ResumableWrites();
  });
  afterEach(() => rig.close());

  const nameOf = ({ digest }) => ({ uploadId: 'u', compressor: 'identity', digest });
  const progress = (blob) => writes.committedBytes(route, nameOf(blob));
  function send(blob, offset, end = blob.bytes.length, then = () => {}) {
    async function* chunks() {
      yield* chunked(blob.bytes.subarray(offset, end));
      await then();
    }
    return writes.write(route, { name: nameOf(blob), offset, isSpoilt: false, chunks }, call());
  }
  const breakOff = (blob, offset, end) =>
    assert.rejects(
      send(blob, offset, end, () => Promise.reject(cancelled('gone'))),
      /gone/,
    );

  it('resumes twice, also from before the committed size, and on its own route only', async () => {
    const blob = randomBlob(MIB);
    await breakOff(blob, 0, 300_000);
    assert.equal(progress(blob), 300_000);
    assert.equal(writes.committedBytes(rig.cache.resolve('local/other'), nameOf(blob)), undefined);
    await assert.rejects(send(blob, 300_001), { code: Code.INVALID_ARGUMENT });
    await breakOff(blob, 300_000, 700_000);
    await send(blob, 650_001);
    assertBytes(await read(route, blob.digest), blob.bytes);
  });

  for (const offset of [0, 200_000]) {
    it(`lets a write at ${offset} take over from a silent one`, async () => {
      const blob = randomBlob(MIB);
      const first = assert.rejects(
        send(blob, 0, 200_000, () => gate().opened),
        { code: Code.ABORTED },
      );
      await until(() => progress(blob) === 200_000);
      await Promise.all([send(blob, offset), first]);
      assertBytes(await read(route, blob.digest), blob.bytes);
    });
  }

  it('drops progress that turns out wrong', async () => {
    const blob = randomBlob(MIB);
    await breakOff({ ...blob, bytes: Buffer.alloc(MIB) }, 0, 100_000);
    await assert.rejects(send(blob, 100_000), /hash/);
    assert.equal(progress(blob), undefined);
    await send(blob, 0);
    assert.ok(rig.store.has(blob.digest));
  });

  it('gives its room to another writer, and then tells its client to start again', async () => {
    const [idle, other] = [randomBlob(5 * MIB), randomBlob(5 * MIB)];
    await breakOff(idle, 0, MIB);
    await send(other, 0);
    await assert.rejects(send(idle, MIB), { code: Code.ABORTED, message: /start it again/ });
    await send(idle, 0);
    assert.ok(rig.store.has(idle.digest));
  });

  for (const limit of [{ count: 1 }, { sizeBytes: 1.5 * MIB }, { durationMs: 50 }]) {
    it(`drops the oldest past ${JSON.stringify(limit)}`, async () => {
      writes = new ResumableWrites({ count: 9, sizeBytes: 9 * MIB, durationMs: 600_000, ...limit });
      const blobs = [randomBlob(MIB), randomBlob(MIB)];
      for (const blob of blobs) await breakOff(blob, 0, 1000);
      await until(() => progress(blobs[0]) === undefined);
      if (!limit.durationMs) assert.equal(progress(blobs[1]), 1000);
    });
  }
});
