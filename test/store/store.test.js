import assert from 'node:assert/strict';
import { readdirSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import {
  KIB,
  MIB,
  assertStored,
  blobFiles,
  makeBlob,
  putBlob,
  stoppedClock,
  streamBlob,
  useCacheFolder,
} from './store-fixture.js';

describe('Store', () => {
  const folder = useCacheFolder();

  for (const sizeBytes of [0, 1, 16 * KIB, 16 * KIB + 1, 3 * MIB + 1]) {
    it(`keeps blobs of ${sizeBytes} bytes across a restart, however they came in`, async () => {
      let store = await folder.open({ clock: stoppedClock });
      const blobs = ['put', 'stream', 'adopt'].map((name) => makeBlob(name, sizeBytes));
      const path = join(folder.path, 'pool-file');
      writeFileSync(path, blobs[2].bytes);
      await store.put(blobs[0].digest, blobs[0].bytes);
      await streamBlob(store, blobs[1]);
      await store.adopt(blobs[2].digest, path);
      rmSync(path);
      store = await folder.open();
      for (const blob of blobs) assertStored(store, blob);
      assert.equal(blobFiles(folder.path).length, sizeBytes > 16 * KIB ? 3 : 0);
    });
  }

  for (const sizeBytes of [100, MIB]) {
    it(`refuses wrong bytes for a blob of ${sizeBytes}, and keeps nothing`, async () => {
      const store = await folder.open();
      const { digest, bytes } = makeBlob('right', sizeBytes);
      for (const wrong of [Buffer.alloc(sizeBytes), bytes.subarray(1), Buffer.concat([bytes, bytes])]) {
        await assert.rejects(store.put(digest, wrong), { code: Code.INVALID_ARGUMENT });
        await assert.rejects(streamBlob(store, { digest, bytes: wrong }), { code: Code.INVALID_ARGUMENT });
      }
      assert.equal(store.has(digest), false);
      await store.close();
      assert.deepEqual(blobFiles(folder.path), []);
    });

    it(`reads back a write of ${sizeBytes} bytes, which is visible only once committed`, async () => {
      const store = await folder.open();
      const { digest, bytes } = makeBlob('a blob', sizeBytes);
      const writer = await store.createWriter(digest);
      await writer.append(bytes.subarray(0, 50));
      const target = Buffer.alloc(60);
      assert.equal(await writer.readBack(target, 10), 40);
      assert.deepEqual(target.subarray(0, 40), bytes.subarray(10, 50));
      await writer.append(bytes.subarray(50));
      assert.equal(store.has(digest), false);
      await writer.commit();
      writer.discard();
      assert.equal(await writer.readBack(target, sizeBytes - 7), 7);
      const blob = store.open(digest);
      assert.equal(blob.readSync(target, sizeBytes + 1), 0);
      const reading = blob.read(target, 3);
      blob.close();
      assert.equal(await reading, 60);
      assert.deepEqual(target, bytes.subarray(3, 63));
    });

    it(`keeps one copy of ${sizeBytes} bytes that many write at once`, async () => {
      const store = await folder.open();
      const blob = makeBlob('shared', sizeBytes);
      await Promise.all(
        [1, 2, 3].flatMap(() => [streamBlob(store, blob), store.put(blob.digest, blob.bytes)]),
      );
      assertStored(store, blob);
      assert.equal(store.usage().blobs, 1);
      await store.close();
      assert.equal(blobFiles(folder.path).length, sizeBytes === MIB ? 1 : 0);
    });
  }

  const damages = {
    deleted: (path) => rmSync(path),
    truncated: (path) => truncateSync(path, 5),
    overwritten: (path) => writeFileSync(path, 'junk', { flag: 'r+' }),
  };
  for (const [name, damage] of Object.entries(damages)) {
    it(`heals a blob whose file was ${name} when it is written again`, async () => {
      const store = await folder.open();
      const blob = await putBlob(store, 'a', 50 * KIB);
      await store.database.flush();
      damage(blobFiles(folder.path)[0]);
      if (name !== 'overwritten') assert.equal(store.has(blob.digest), false);
      await store.put(blob.digest, blob.bytes);
      assertStored(store, blob);
      await store.close();
      assert.equal(blobFiles(folder.path).length, 1);
    });
  }

  it('reports a file that shrinks under a reader as DATA_LOSS', async () => {
    const store = await folder.open({ clock: stoppedClock });
    const { digest } = await putBlob(store, 'a', 50 * KIB);
    const blob = store.open(digest);
    truncateSync(blobFiles(folder.path)[0], 5);
    assert.throws(() => blob.readSync(Buffer.alloc(10), 0), { code: Code.DATA_LOSS });
    blob.close();
    assert.equal(store.open(digest), undefined);
  });

  it('refuses a newer format by name', async () => {
    await folder.open();
    writeFileSync(join(folder.path, 'store', 'format'), '7\n');
    await assert.rejects(folder.open(), { code: Code.FAILED_PRECONDITION, message: /format 7.*upgrade/ });
  });

  it('keeps its files private', async () => {
    const store = await folder.open();
    await putBlob(store, 'a', 50 * KIB);
    await store.database.flush();
    for (const name of readdirSync(folder.path, { recursive: true })) {
      assert.equal(statSync(join(folder.path, name)).mode & 0o077, 0, name);
    }
  });

  it('has room for 64 tables of other layers', async () => {
    let { database } = await folder.open();
    const names = Array.from({ length: 64 }, (_, i) => `table-${i}`);
    const key = Buffer.from([0, 255]);
    const tables = names.map((name) => database.table(name));
    await database.transaction(() => tables.forEach((table, i) => table.putSync(key, Buffer.from(names[i]))));
    ({ database } = await folder.open());
    for (const name of names) assert.equal(database.table(name).get(key).toString(), name);
  });

  it('fails the writes that outlive it', async () => {
    const store = await folder.open();
    const { digest, bytes } = makeBlob('late', 50 * KIB);
    const writer = await store.createWriter(digest);
    await writer.append(bytes);
    await store.close();
    await assert.rejects(writer.commit(), { code: Code.UNAVAILABLE });
    await assert.rejects(store.put(digest, bytes), { code: Code.UNAVAILABLE });
    await folder.open();
    assert.deepEqual(blobFiles(folder.path), []);
  });
});
