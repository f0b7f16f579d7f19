import assert from 'node:assert/strict';
import { rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import {
  KIB,
  MIB,
  assertStored,
  blobFiles,
  makeBlob,
  readBlob,
  setPin,
  streamBlob,
  useCacheFolder,
} from './store-fixture.js';

const maxSizeBytes = 2 * MIB;
const SIZES_KIB = [1, 4, 16, 20, 200, 300, 400, 500, 600, 700];
const BLOBS = SIZES_KIB.map((sizeKib, i) => makeBlob(i, sizeKib * KIB));

const step = fc.record({
  kind: fc.constantFrom('put', 'put', 'stream', 'stream', 'abandon', 'pin', 'unpin', 'hold', 'flush'),
  index: fc.nat(BLOBS.length - 1),
});
const round = fc.record({
  steps: fc.uniqueArray(step, { selector: ({ index }) => index, minLength: 1, maxLength: 6 }),
  restarts: fc.constantFrom(false, false, false, true),
});

describe('the store against a model', () => {
  const folder = useCacheFolder();

  async function apply(store, { kind, index }, { pinned, held }) {
    const blob = BLOBS[index];
    if (kind === 'put') await store.put(blob.digest, blob.bytes);
    if (kind === 'stream') await streamBlob(store, blob);
    if (kind === 'abandon') (await store.createWriter(blob.digest)).discard();
    if (kind === 'flush') await store.database.flush();
    if (kind === 'hold') {
      store.hold(blob.digest);
      held.add(blob);
    }
    if (kind === 'pin' || kind === 'unpin') {
      await setPin(store, blob.digest, 'owner', kind === 'pin');
      pinned[kind === 'pin' ? 'add' : 'delete'](blob);
    }
  }

  async function check(rounds) {
    rmSync(join(folder.path, 'store'), { recursive: true, force: true });
    let store = await folder.open({ maxSizeBytes });
    const model = { pinned: new Set(), held: new Set() };
    const isKept = (blob) => model.pinned.has(blob) || model.held.has(blob);
    let mustHave = [];
    for (const { steps, restarts } of rounds) {
      const results = await Promise.allSettled(steps.map((each) => apply(store, each, model)));
      for (const [i, { status, reason }] of results.entries()) {
        if (status === 'fulfilled') {
          if (['put', 'stream'].includes(steps[i].kind)) mustHave.push(BLOBS[steps[i].index]);
          continue;
        }
        assert.equal(reason.code, Code.RESOURCE_EXHAUSTED, reason.stack);
        const keptBytes = BLOBS.filter(isKept).reduce((sum, blob) => sum + blob.bytes.length, 0);
        assert.ok(keptBytes > maxSizeBytes / 4, reason.message);
      }
      if (restarts) {
        model.held.clear();
        store = await folder.open({ maxSizeBytes });
      }
      for (const blob of mustHave.filter(isKept)) assertStored(store, blob);
      for (const blob of BLOBS) assert.ok(readBlob(store, blob.digest)?.equals(blob.bytes) ?? true);
      mustHave = BLOBS.filter((blob) => isKept(blob) && store.has(blob.digest));
      assert.ok(store.usage().usedBytes <= maxSizeBytes);
    }

    store = await folder.open({ maxSizeBytes, evicts: false });
    const paths = [...blobFiles(folder.path), join(folder.path, 'store', 'index.mdb')];
    const stored = BLOBS.filter((blob) => store.has(blob.digest));
    assert.equal(store.usage().blobs, stored.length);
    assert.equal(
      store.usage().usedBytes,
      paths.reduce((sum, path) => sum + statSync(path).size, 0),
    );
    assert.equal(
      store.usage().pinnedBytes > 0,
      stored.some((blob) => model.pinned.has(blob)),
    );
    await store.close();
  }

  it('keeps what is pinned or held, stays within its budget and accounts for every byte', async () => {
    const rounds = fc.array(round, { minLength: 8, maxLength: 20 });
    await fc.assert(fc.asyncProperty(rounds, check), { seed: 3, numRuns: 20, endOnFailure: true });
  }).timeout(120_000);
});
