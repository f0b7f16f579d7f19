import assert from 'node:assert/strict';
import fc from 'fast-check';
import { LocalBlobs } from '#clientd/cache/local-blobs.js';
import { InputCheck } from '#clientd/execution/input-check.js';
import { ownCall } from '#clientd/reapi/call.js';
import { digestOf, encodeFolder, noise } from '../fixtures/blobs.js';
import { KIB, MIB, putBlob, useCacheFolder } from '../store/store-fixture.js';

describe('InputCheck', function () {
  const folder = useCacheFolder();
  const call = ownCall(new AbortController().signal);
  const files = (seed, count) =>
    Object.fromEntries(Array.from({ length: count }, (_, n) => [`f${n}`, noise(`${seed} ${n}`, 100)]));
  let store, inputs, lookUps, fillers;

  beforeEach(async () => {
    store = await folder.open({ maxSizeBytes: 16 * MIB });
    const blobs = new LocalBlobs(store);
    const findMissing = (digests) => {
      lookUps += digests.length;
      return blobs.findMissing(digests);
    };
    inputs = new InputCheck(store, { readBatch: (digests) => blobs.readBatch(digests), findMissing });
    lookUps = fillers = 0;
  });

  async function put(spec) {
    const { root, blobs } = encodeFolder(spec);
    // The last is the Tree.
    const digests = blobs.slice(0, -1).map((bytes) => digestOf(bytes));
    await Promise.all(digests.map((digest, n) => store.put(digest, blobs[n])));
    return { root, digests };
  }
  async function fill(count) {
    for (let n = 0; n < count; n++) await putBlob(store, `filler ${fillers++}`, 256 * KIB);
  }
  async function missingOf(root) {
    const { missing, release } = await inputs.check(root, call);
    release();
    return missing;
  }

  it('looks only at the folders that are new', async () => {
    const tools = files('tools', 200);
    await missingOf((await put({ tools, main: '1' })).root);
    const { root } = await put({ tools, main: '2' });
    lookUps = 0;
    assert.deepEqual(await missingOf(root), []);
    assert.equal(lookUps, 2);
  });

  it('seldom looks again while a full cache turns over, and keeps what it is asked for', async () => {
    await fill(64);
    const { root, digests } = await put({ tools: files('tools', 20) });
    for (let round = 0; round < 200; round++) {
      assert.deepEqual(await missingOf(root), []);
      await fill(1);
    }
    assert.ok(digests.every((digest) => store.contains(digest)));
    assert.ok(lookUps < 15 * digests.length, `${lookUps / digests.length} walks`);
  });

  it('keeps inputs while the cache turns over, with no holds until eviction is there', async () => {
    const { root, digests } = await put({ tools: files('tools', 50) });
    await missingOf(root);
    lookUps = 0;
    const { release } = await inputs.check(root, call);
    await fill(10);
    assert.equal(lookUps, 0);
    await fill(150);
    assert.ok(digests.every((digest) => store.contains(digest)));
    release();
    await fill(150);
    assert.deepEqual(await missingOf(root), [root]);
  });

  it('agrees with the store after any order of uploads, uses and evictions', async () => {
    const specs = [0, 1, 2].map((n) => ({ shared: files('shared', 5), own: files(n, 5) }));
    const trees = await Promise.all(specs.map(put));
    const steps = fc.tuple(fc.constantFrom('put', 'use', 'evict', 'check'), fc.nat(2), fc.nat(12));
    for (const [step, which, count] of fc.sample(steps, { seed: 1, numRuns: 600 })) {
      const { root, digests } = trees[which];
      if (step === 'put') await put(specs[which]);
      if (step === 'use') await store.marks.use(digests.slice(count));
      if (step === 'evict') await store.shrink(store.usage().usedBytes - 1, call.signal);
      if (step !== 'check') continue;
      const isWhole = digests.every((digest) => store.contains(digest));
      assert.equal((await missingOf(root)).length === 0, isWhole);
    }
  });
});
