import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { Code } from '#clientd/base/status-error.js';
import {
  KIB,
  assertStored,
  blobFiles,
  eventually,
  makeBlob,
  putBlob,
  readBlob,
  stoppedClock,
  useCacheFolder,
} from './store-fixture.js';

const CHILD = fileURLToPath(new URL('crash-child.js', import.meta.url));

describe('the store after a crash', () => {
  const folder = useCacheFolder();

  async function killAmidWrites(mode, count) {
    const stdio = ['ignore', 'pipe', 'inherit'];
    const child = spawn(process.execPath, [CHILD, mode, folder.path, count], { stdio, timeout: 25_000 });
    const exited = once(child, 'exit');
    const acknowledged = [];
    for await (const line of createInterface({ input: child.stdout })) {
      const { name, sizeBytes } = JSON.parse(line);
      if (acknowledged.push(makeBlob(name, sizeBytes)) === count) child.kill('SIGKILL');
    }
    assert.deepEqual(await exited, [null, 'SIGKILL']);
    return acknowledged;
  }

  function assertNoLeak(store) {
    const pagesBytes = (path) => Math.ceil(statSync(path).size / 4096) * 4096;
    const paths = [...blobFiles(folder.path), join(folder.path, 'store', 'index.mdb')];
    assert.equal(
      store.usage().usedBytes,
      paths.reduce((sum, path) => sum + pagesBytes(path), 0),
    );
  }

  for (const mode of ['roomy', 'evicting']) {
    it(`has all that was acknowledged and no stray file after kill -9 (${mode})`, async () => {
      const acknowledged = [];
      for (const count of [5, 60, 131, 202]) {
        acknowledged.push(...(await killAmidWrites(mode, count)));
        const store = await folder.open({ evicts: false, clock: stoppedClock });
        for (const blob of acknowledged) {
          if (mode === 'roomy' || store.has(blob.digest)) assertStored(store, blob);
        }
        assertNoLeak(store);
        await store.close();
      }
    }).timeout(120_000);
  }

  it('drops the unsynced files that a power cut damaged, and keeps the rest', async () => {
    let store = await folder.open({ bootId: 'first', clock: stoppedClock });
    const synced = await putBlob(store, 'synced', 50 * KIB);
    await store.database.flush();
    const names = ['intact', 'zeroed', 'short', 'gone'];
    const [intact, ...damaged] = await Promise.all(names.map((name) => putBlob(store, name, 500 * KIB)));
    await store.close();
    const paths = damaged.map(({ bytes }) =>
      blobFiles(folder.path).find((at) => readFileSync(at).equals(bytes)),
    );
    writeFileSync(paths[0], Buffer.alloc(500 * KIB));
    truncateSync(paths[1], 4096);
    rmSync(paths[2]);
    writeFileSync(join(folder.path, 'store', 'incoming', '999'), 'a file whose row was lost');

    store = await folder.open({ bootId: 'second', clock: stoppedClock });
    assert.equal(store.usage().blobs, 2);
    for (const blob of [synced, intact]) assertStored(store, blob);
    for (const { digest } of damaged) assert.equal(readBlob(store, digest), undefined);
    assertNoLeak(store);
  });

  it('syncs new files by itself', async () => {
    const store = await folder.open();
    const blob = await putBlob(store, 'a', 50 * KIB);
    await eventually(() => blobFiles(folder.path).some((path) => path.includes('/store/blobs/')));
    assertStored(store, blob);
  });

  it('outlives commits that the disk refuses', async () => {
    const script = ['-c', 'ulimit -f 2048 && exec "$@"', 'sh', process.execPath, CHILD, 'full', folder.path];
    const { stdout } = await promisify(execFile)('/bin/sh', script, { timeout: 20_000 });
    const { stored, blobs, codes } = JSON.parse(stdout);
    assert.deepEqual([...new Set(codes)], [Code.RESOURCE_EXHAUSTED]);
    assert.equal(blobs, stored);
    const store = await folder.open();
    assert.equal(store.usage().blobs, stored);
    assertStored(store, await putBlob(store, 'later', 8 * KIB));
  });
});
