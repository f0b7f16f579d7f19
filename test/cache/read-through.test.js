import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { ownCall } from '#clientd/reapi/call.js';
import { DEFAULT_TIMEOUTS } from '#clientd/upstream/upstream.js';
import { MIB, assertBytes, blobOf, call, collect, gate, randomBlob, read, until, useCluster } from './rig.js';

describe('reading through the cache', () => {
  const world = useCluster();

  for (const sizeBytes of [100, 100_000, 3 * MIB]) {
    it(`downloads ${sizeBytes} bytes once for many readers`, async () => {
      const { digest, bytes } = await world.put(sizeBytes);
      const copies = await Promise.all(Array.from({ length: 30 }, () => read(world.route, digest)));
      for (const copy of [...copies, await read(world.route, digest)]) assertBytes(copy, bytes);
      assert.equal(world.cluster.bytesServed(digest), sizeBytes);
    });

    it(`keeps no wrong copy of ${sizeBytes} bytes, and never sends one whole`, async () => {
      const { digest, bytes } = await world.put(sizeBytes);
      world.cluster.corrupt();
      const chunks = [];
      const wrong = { code: Code.DATA_LOSS, message: /cluster "main"/ };
      await assert.rejects(collect(world.route.blobs.read(digest, { offset: 0 }, call()), chunks), wrong);
      assert.ok(Buffer.concat(chunks).length < sizeBytes);
      await assert.rejects(read(world.route, digest, { offset: 0, limit: 10 }), wrong);
      await assert.rejects(world.route.blobs.open(digest, call(60_000)), wrong);
      assert.equal(world.rig.store.has(digest), false);
      world.cluster.heal();
      assertBytes(await read(world.route, digest), bytes);
    });
  }

  it('serves ranges of a cold blob', async () => {
    const { digest, bytes } = await world.put(2 * MIB);
    const ranges = [
      { offset: 5 },
      { offset: MIB, limit: 7 },
      { offset: 2 * MIB },
      { offset: 9, limit: 9 * MIB },
    ];
    const parts = await Promise.all(ranges.map((range) => read(world.route, digest, range)));
    ranges.forEach(({ offset, limit = Infinity }, i) =>
      assertBytes(parts[i], bytes.subarray(offset, offset + limit)),
    );
    await assert.rejects(read(world.route, digest, { offset: 2 * MIB + 1 }), { code: Code.OUT_OF_RANGE });
  });

  it('streams before the download ends, and lets a retry rejoin it', async () => {
    const { digest, bytes } = await world.put(3 * MIB);
    const { open, opened } = gate();
    world.cluster.inject('read', { afterBytes: MIB, until: opened });
    const leaving = new AbortController();
    const chunks = [];
    const first = collect(world.route.blobs.read(digest, { offset: 0 }, ownCall(leaving.signal)), chunks);
    await until(() => Buffer.concat(chunks).length === MIB);
    leaving.abort();
    await assert.rejects(first, { code: Code.CANCELLED });
    const second = read(world.route, digest, { offset: MIB });
    open();
    assertBytes(Buffer.concat([...chunks, await second]), bytes);
    assert.equal(world.cluster.downloads(digest), 1);
  });

  it('lets no slow reader hold up the others', async () => {
    const { digest, bytes } = await world.put(4 * MIB);
    const slow = world.route.blobs.read(digest, { offset: 0 }, call());
    const { value } = await slow.next();
    assertBytes(await read(world.route, digest), bytes);
    assertBytes(Buffer.concat(await collect(slow, [value])), bytes);
  });

  it('resumes by offset, however often a stream that makes progress breaks', async () => {
    const { digest, bytes } = await world.put(2 * MIB);
    world.cluster.inject('read', { afterBytes: 300_000, code: Code.UNAVAILABLE });
    assertBytes(await read(world.route, digest), bytes);
    const offsets = world.cluster.log.map(({ request }) => request.readOffset);
    assert.deepEqual(
      offsets,
      [0, 1, 2, 3, 4, 5, 6].map((step) => step * 300_000),
    );
  });

  it('notices a stalled stream', async () => {
    await world.restart({ timeouts: { ...DEFAULT_TIMEOUTS, stallMs: 1000 } });
    const { digest, bytes } = await world.put(MIB);
    world.cluster.inject('read', { afterBytes: 1000, until: gate().opened, times: 1 });
    assertBytes(await read(world.route, digest), bytes);
    assert.equal(world.cluster.log.at(-1).request.readOffset, 1000);
  });

  it('fails a socket reader fast in an outage, while a patient one outlasts it and resumes', async () => {
    const { digest, bytes } = await world.put(2 * MIB);
    world.cluster.inject('read', { afterBytes: MIB, until: gate().opened, times: 1 });
    const patient = world.route.blobs.open(digest, call(60_000));
    const chunks = [];
    const hasty = collect(world.route.blobs.read(digest, { offset: 0 }, call()), chunks);
    await until(() => Buffer.concat(chunks).length === MIB);
    world.cluster.goDown();
    await assert.rejects(hasty, { code: Code.UNAVAILABLE, message: /cluster "main"/ });
    await world.cluster.comeBack();
    const blob = await patient;
    const copy = Buffer.alloc(bytes.length);
    await blob.read(copy, 0).finally(() => blob.close());
    assertBytes(copy, bytes);
    assert.equal(world.cluster.bytesServed(digest), bytes.length);
  });

  it('waits out a rate limit, for a caller that cannot retry', async () => {
    const { digest } = await world.put(100);
    world.cluster.inject('batchReadBlobs', { code: Code.RESOURCE_EXHAUSTED, times: 3 });
    await assert.rejects(read(world.route, digest), { code: Code.RESOURCE_EXHAUSTED });
    (await world.route.blobs.open(digest, call(60_000))).close();
    assert.equal(world.cluster.downloads(digest), 4);
  });

  it('gives up after retryForMs', async () => {
    world.cluster.goDown();
    await assert.rejects(world.route.blobs.open(randomBlob(9).digest, call(200)), { code: Code.UNAVAILABLE });
  });

  describe('on two routes', () => {
    beforeEach(() => world.restart({ clusters: [world.cluster.config('main'), world.directConfig] }));

    const faults = {
      refuses: { code: Code.PERMISSION_DENIED },
      hangs: { afterBytes: 1000, until: gate().opened },
      lies: { rewrite: ({ data }) => data.fill(0) },
    };
    for (const [behaviour, fault] of Object.entries(faults)) {
      it(`serves one while the other's cluster ${behaviour}`, async () => {
        const { digest, bytes } = await world.put(2 * MIB);
        world.cluster.inject('read', fault);
        const doomed = assert.rejects(read(world.route, digest));
        await until(() => world.cluster.calls('read') > 0);
        assertBytes(await read(world.rig.cache.resolve('direct'), digest), bytes);
        await world.rig.cache.close();
        await doomed;
      });
    }

    it('lets local bytes serve both, but remembers which cluster supplied them', async () => {
      const { digest, bytes } = await world.put(500);
      await read(world.rig.cache.resolve('direct'), digest);
      await world.restart({ clusters: [world.cluster.config('main'), world.directConfig] });
      assertBytes(await read(world.route, digest), bytes);
      assert.equal(world.cluster.calls(), 0);
      assert.equal(world.route.blobs.isKnownUpstream(digest), false);
      assert.equal(world.route.provenance.has(digest), false);
      assert.equal(world.rig.cache.resolve('direct/other').provenance.has(digest), true);
    });
  });

  it('answers each blob of a batch, with one call for those that it lacks', async () => {
    const blobs = await Promise.all(Array.from({ length: 50 }, () => world.put(1000)));
    blobs.push(blobs[0], blobOf(Buffer.alloc(0)));
    const digests = [randomBlob(9).digest, ...blobs.map(({ digest }) => digest)];
    const [missing, ...answers] = await world.route.blobs.readBatch(digests, call());
    assert.equal(missing.code, Code.NOT_FOUND);
    blobs.forEach(({ bytes }, index) => assertBytes(answers[index], bytes));
    assert.equal(world.cluster.calls('batchReadBlobs'), 1);
    assert.equal(world.cluster.bytesServed(), 50_000);
  });

  it('opens each blob although the downloads together overflow the store', async () => {
    await world.restart({ maxSizeBytes: 4 * MIB });
    const blobs = await Promise.all(Array.from({ length: 12 }, () => world.put(MIB)));
    const check = async ({ digest, bytes }) => {
      const blob = await world.route.blobs.open(digest, call(60_000));
      const copy = Buffer.alloc(MIB);
      await blob.read(copy, 0).finally(() => blob.close());
      assertBytes(copy, bytes);
    };
    await Promise.all(blobs.map(check));
  });

  it('passes a blob that cannot be stored through, verified', async () => {
    await world.restart({ maxSizeBytes: 2 * MIB });
    const { digest, bytes } = await world.put(3 * MIB);
    assertBytes(await read(world.route, digest), bytes);
    assertBytes(
      await read(world.route, digest, { offset: MIB - 3, limit: 9 }),
      bytes.subarray(MIB - 3, MIB + 6),
    );
    await assert.rejects(world.route.blobs.open(digest, call(60_000)), { code: Code.RESOURCE_EXHAUSTED });
    world.cluster.corrupt();
    const chunks = [];
    const reading = collect(world.route.blobs.read(digest, { offset: 0 }, call()), chunks);
    await assert.rejects(reading, { code: Code.DATA_LOSS });
    assert.ok(Buffer.concat(chunks).length < bytes.length);
  });
});
