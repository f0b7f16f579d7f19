import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import {
  KIB,
  MIB,
  assertStored,
  blobFiles,
  eventually,
  makeBlob,
  putBlob,
  setPin,
  stoppedClock,
  useCacheFolder,
} from './store-fixture.js';

const maxSizeBytes = 4 * MIB;

async function fill(store, prefix, count, sizeBytes) {
  const blobs = [];
  for (let i = 0; i < count; i++) blobs.push(await putBlob(store, `${prefix}${i}`, sizeBytes));
  return blobs;
}

describe("the store's budget", () => {
  const folder = useCacheFolder();

  it('evicts what was used longest ago, a little at a time', async () => {
    const store = await folder.open({ maxSizeBytes });
    const [hot, cold] = await fill(store, 'first', 2, 100 * KIB);
    for (let i = 0; i < 100; i++) {
      await putBlob(store, i, 100 * KIB);
      assertStored(store, hot);
      assert.ok(store.usage().usedBytes <= maxSizeBytes);
      if (i > 40) assert.ok(store.usage().usedBytes > maxSizeBytes * 0.75);
    }
    assert.equal(store.has(cold.digest), false);
  });

  it('spares pinned and held blobs, and keeps an open one readable', async () => {
    let store = await folder.open({ maxSizeBytes });
    for (const owner of ['a', 'a', 'b']) await setPin(store, makeBlob('x0', 100 * KIB).digest, owner, true);
    const [pinned, held, open] = await fill(store, 'x', 3, 100 * KIB);
    await setPin(store, pinned.digest, 'a', false);
    store = await folder.open({ maxSizeBytes });
    const release = store.hold(held.digest);
    const reader = store.open(open.digest);
    await fill(store, 'y', 25, 400 * KIB);
    assertStored(store, pinned);
    assertStored(store, held);
    assert.equal(store.has(open.digest), false);
    const bytes = Buffer.alloc(100 * KIB);
    reader.readSync(bytes, 0);
    reader.close();
    assert.deepEqual(bytes, open.bytes);

    release();
    await setPin(store, pinned.digest, 'b', false);
    await fill(store, 'z', 30, 400 * KIB);
    assert.deepEqual([store.has(pinned.digest), store.has(held.digest)], [false, false]);
    assert.equal(store.usage().pinnedBytes, 0);
  });

  for (const kind of ['pins', 'holds']) {
    it(`refuses writes while ${kind} fill it, and recovers by itself`, async () => {
      const store = await folder.open({ maxSizeBytes, clock: stoppedClock });
      const blobs = await fill(store, 'kept', 3, MIB);
      const releases = [];
      for (const { digest } of blobs) {
        if (kind === 'pins') await setPin(store, digest, 'owner', true);
        releases.push(kind === 'pins' ? () => setPin(store, digest, 'owner', false) : store.hold(digest));
      }
      const full = { code: Code.RESOURCE_EXHAUSTED, errno: 'ENOSPC', message: /pinned.*cache\.maxSize/ };
      await assert.rejects(putBlob(store, 'new', MIB), full);
      for (const blob of blobs) assertStored(store, blob);
      await releases[0]();
      assertStored(store, await putBlob(store, 'new', MIB));
    });
  }

  it('evicts nothing for a blob that could never fit', async () => {
    const store = await folder.open({ maxSizeBytes });
    const blob = await putBlob(store, 'a', MIB);
    const refusal = { code: Code.RESOURCE_EXHAUSTED, message: /larger than the whole cache/ };
    await assert.rejects(putBlob(store, 'huge', 5 * MIB), refusal);
    assertStored(store, blob);
  });

  it('makes a writer wait for the room of another, cancellably, and lets small writes pass', async () => {
    const store = await folder.open({ maxSizeBytes, clock: stoppedClock });
    const { digest } = makeBlob('a', 3 * MIB);
    const first = await store.createWriter(digest);
    const impatient = new AbortController();
    const second = store.createWriter(digest, impatient.signal);
    const third = store.createWriter(digest, new AbortController().signal);
    await putBlob(store, 'small', 100);
    impatient.abort();
    await assert.rejects(second, { code: Code.CANCELLED });
    first.discard();
    (await third).discard();
  });

  it('serves many more writers at once than it has room for', async () => {
    const store = await folder.open({ maxSizeBytes, clock: stoppedClock });
    await Promise.all(Array.from({ length: 40 }, (_, i) => putBlob(store, i, 900 * KIB)));
    assert.ok(store.usage().usedBytes <= maxSizeBytes);
  });

  it('turns small blobs into files past the inline cap', async () => {
    const store = await folder.open({ maxSizeBytes });
    for (let round = 0; round < 60; round++) {
      await Promise.all(Array.from({ length: 32 }, (_, i) => putBlob(store, `${round}.${i}`, 4 * KIB)));
      assert.ok(store.usage().usedBytes <= maxSizeBytes);
    }
    assertStored(store, makeBlob('59.0', 4 * KIB));
    await store.close();
    assert.ok(blobFiles(folder.path).length > 100);
  });

  it('shrinks to a lowered maxSize, but only once eviction has started', async () => {
    let store = await folder.open();
    await Promise.all(Array.from({ length: 1000 }, (_, i) => putBlob(store, i, 8 * KIB)));
    await fill(store, 'file', 8, MIB);
    store = await folder.open({ maxSizeBytes, evicts: false });
    await store.database.flush();
    assert.equal(store.usage().blobs, 1008);
    const kept = makeBlob(0, 8 * KIB);
    await setPin(store, kept.digest, 'owner', true);
    store.startEviction();
    assertStored(store, await putBlob(store, 'new', MIB));
    await eventually(() => store.usage().blobs < 10);

    store = await folder.open({ maxSizeBytes });
    assert.ok(store.usage().usedBytes <= maxSizeBytes);
    assertStored(store, kept);
  });
});
