import assert from 'node:assert/strict';
import { Code, resourceExhausted } from '#clientd/base/status-error.js';
import { MIB, assertBytes, call, chunked, randomBlob, read, useCluster } from './rig.js';

describe('uploading through the cache', () => {
  const world = useCluster();
  const write = ({ digest, bytes }) => world.route.blobs.write(digest, chunked(bytes), call());

  for (const sizeBytes of [100, 5 * MIB]) {
    it(`fills the cluster, the store and the existence cache with ${sizeBytes} bytes`, async () => {
      const blob = randomBlob(sizeBytes);
      for (const method of ['write', 'batchUpdateBlobs'])
        world.cluster.inject(method, { code: Code.UNAVAILABLE, times: 1 });
      await write(blob);
      assertBytes(await read(world.direct, blob.digest), blob.bytes);
      world.cluster.resetCounts();
      assertBytes(await read(world.route, blob.digest), blob.bytes);
      assert.deepEqual(await world.route.blobs.findMissing([blob.digest], call()), []);
      assert.equal(world.cluster.calls(), 0);
      assert.ok(world.route.provenance.has(blob.digest));
    });

    it(`sends nothing of ${sizeBytes} wrong bytes`, async () => {
      const { digest, bytes } = randomBlob(sizeBytes);
      for (const wrong of [
        Buffer.alloc(sizeBytes),
        bytes.subarray(1),
        Buffer.concat([bytes, Buffer.of(1)]),
      ]) {
        await assert.rejects(write({ digest, bytes: wrong }), { code: Code.INVALID_ARGUMENT });
      }
      assert.equal(world.cluster.calls(), 0);
      assert.equal(world.rig.store.has(digest), false);
    });

    it(`does not count ${sizeBytes} refused bytes as present`, async () => {
      const blob = randomBlob(sizeBytes);
      for (const method of ['write', 'batchUpdateBlobs'])
        world.cluster.inject(method, { code: Code.PERMISSION_DENIED });
      await assert.rejects(write(blob), { code: Code.PERMISSION_DENIED });
      assert.deepEqual(await world.route.blobs.findMissing([blob.digest], call()), [blob.digest]);
    });
  }

  it('answers each blob of a batch', async () => {
    const wrong = { ...randomBlob(9), bytes: Buffer.alloc(9) };
    const failures = await world.route.blobs.writeBatch([randomBlob(9), wrong, randomBlob(4 * MIB)], call());
    assert.deepEqual(
      failures.map((failure) => failure?.code),
      [undefined, Code.INVALID_ARGUMENT, undefined],
    );
  });

  it('sends its own copy only for the right bytes when it has no room for a second', async () => {
    const blob = randomBlob(3 * MIB);
    await world.rig.store.put(blob.digest, blob.bytes);
    world.rig.store.createWriter = () => Promise.reject(resourceExhausted('the disk is full'));
    await assert.rejects(write({ ...blob, bytes: Buffer.alloc(3 * MIB) }), { code: Code.INVALID_ARGUMENT });
    assert.equal(world.cluster.calls(), 0);
    await write(blob);
    assertBytes(await read(world.direct, blob.digest), blob.bytes);
  });

  it('passes a blob that cannot be stored through, verified', async () => {
    await world.restart({ maxSizeBytes: 2 * MIB });
    const blob = randomBlob(3 * MIB);
    const wrong = { ...blob, bytes: Buffer.alloc(3 * MIB) };
    await assert.rejects(write(wrong), { code: Code.INVALID_ARGUMENT, message: /^the bytes of blob/ });
    await write(blob);
    assertBytes(await read(world.direct, blob.digest), blob.bytes);
  });
});
