import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { BlobReader } from '#clientd/vfs/blob-reader.js';
import { MIB, assertBytes, call, randomBlob, read, useCluster } from './rig.js';

describe('a cluster that has lost blobs', () => {
  const world = useCluster();
  const patiently = () => call(20_000);

  it('gets back only what it supplied or was sent', async () => {
    const [supplied, sent, foreign, unknown] = [
      await world.put(MIB),
      randomBlob(9),
      randomBlob(9),
      randomBlob(9),
    ];
    await read(world.route, supplied.digest);
    await world.route.blobs.writeBatch([sent], call());
    const local = world.rig.cache.resolve('local').blobs;
    await local.writeBatch([foreign], call());
    const digests = [supplied, sent, foreign, unknown].map(({ digest }) => digest);
    assert.deepEqual(await local.repair(digests, call()), []);
    await world.restart();
    await world.casd.restart();
    assert.deepEqual(await world.route.blobs.repair(digests, patiently()), digests.slice(0, 2));
    assert.deepEqual(await world.direct.blobs.findMissing(digests, patiently()), digests.slice(2));
    assertBytes(await read(world.direct, supplied.digest), supplied.bytes);
  });

  it('is no longer trusted for any blob or result, after a restart too', async () => {
    const [first, second] = [(await world.put(9)).digest, (await world.put(9)).digest];
    await world.route.blobs.findMissing([first, second], call());
    world.cluster.inject('getActionResult', { answer: { exitCode: 1 } });
    await world.route.results.get(first, call());
    await world.casd.restart();
    await assert.rejects(read(world.route, first, undefined, patiently()), { code: Code.NOT_FOUND });
    assert.equal(world.route.blobs.isKnownUpstream(second), false);
    await world.restart();
    assert.deepEqual(await world.route.blobs.findMissing([second], call()), [second]);
    await world.route.results.get(first, call());
    assert.equal(world.cluster.calls('getActionResult'), 2);
  });

  it('is found out by a lazy output, but not by a name typed under cas/', async () => {
    const { store, cache: routes, log, clock } = world.rig;
    const reader = new BlobReader({ store, routes, log, clock, retryForMs: 1000, signal: call().signal });
    const { digest } = await world.put(9);
    await world.route.blobs.findMissing([digest], call());
    const address = { route: world.route.key, digest: randomBlob(9).digest };
    for (const [lost, isTrusted] of [
      [address, true],
      [{ ...address, isPinned: false }, false],
    ]) {
      await assert.rejects(
        reader.read(lost, 0, 9, () => 'f'),
        { code: Code.NOT_FOUND },
      );
      assert.equal(world.route.blobs.isKnownUpstream(digest), isTrusted);
    }
  });

  it('gets back a held blob after many others have come and gone', async () => {
    await world.restart({ maxSizeBytes: 4 * MIB });
    const held = randomBlob(9);
    await world.route.blobs.writeBatch([held], call());
    for (let round = 0; round < 40; round++) {
      world.rig.skewMs += 10;
      for (let row = 0; row < 40; row++) world.route.provenance.add(randomBlob(9).digest);
      await world.route.provenance.savedAfter(Promise.resolve());
    }
    await world.casd.restart();
    assert.deepEqual(await world.route.blobs.repair([held.digest], patiently()), [held.digest]);
  });
});
