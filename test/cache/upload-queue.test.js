import assert from 'node:assert/strict';
import { systemClock } from '#clientd/base/clock.js';
import { Code } from '#clientd/base/status-error.js';
import { UploadPacer } from '#clientd/cache/upload-pacer.js';
import { flush } from '#clientd/daemon/flush.js';
import { encode, re } from '#clientd/reapi/messages.js';
import {
  MIB,
  assertBytes,
  blobOf,
  call,
  chunked,
  collect,
  gate,
  randomBlob,
  read,
  until,
  useCluster,
} from './rig.js';

describe('background uploads', () => {
  const world = useCluster();
  const config = (uploadQueue) => ({ ...world.cluster.config('main'), uploads: 'background', uploadQueue });
  const start = (uploadQueue) => world.restart({ clusters: [config(uploadQueue)] });
  const queue = () => world.rig.cache.uploads.all[0];
  const injectIntoWrites = (fault) =>
    ['write', 'batchUpdateBlobs'].forEach((name) => world.cluster.inject(name, fault));
  const withToken = (token) => ({ ...call(), headers: new Map([['authorization', [token]]]) });
  const isThere = async ({ digest }) => (await world.direct.blobs.findMissing([digest], call())).length === 0;

  async function write(blob, asCall = call()) {
    await world.route.blobs.write(blob.digest, chunked(blob.bytes), asCall);
    return blob;
  }

  async function update(blobs, action = randomBlob(9).digest) {
    const outputFiles = blobs.map(({ digest }, index) => ({ path: `${index}`, digest: digest.toMessage() }));
    const request = new re.UpdateActionResultRequest({
      actionDigest: action.toMessage(),
      actionResult: { outputFiles },
    });
    await world.route.results.update(action, request, call());
    return action;
  }

  async function flushed(request) {
    const { all } = world.rig.cache.uploads;
    return (await collect(flush(all, { stallMs: 20_000, ...request }, systemClock, call().signal))).at(-1)
      .queues[0];
  }

  beforeEach(() => start());

  it('serves what is queued, and sends a result only after its blobs', async () => {
    const { open, opened } = gate();
    injectIntoWrites({ until: opened });
    const blobs = [await write(randomBlob(100)), await write(randomBlob(3 * MIB))];
    const digests = blobs.map(({ digest }) => digest);
    const action = await update(blobs);
    assert.deepEqual(await world.route.blobs.findMissing(digests, call()), []);
    assert.deepEqual(await world.route.blobs.findMissingUpstream(digests, call()), []);
    assert.equal((await world.route.results.get(action, call())).outputFiles.length, 2);
    await until(() => world.cluster.calls('write') > 0);
    assert.equal(world.cluster.calls('updateActionResult'), 0);
    open();
    assert.equal((await flushed()).failed, 0);
    for (const { digest, bytes } of blobs) assertBytes(await read(world.direct, digest), bytes);
    assert.ok(await world.direct.results.get(action, call()));
    assert.equal(world.rig.store.usage().pinnedBytes, 0);
  });

  it('keeps its blobs through eviction and a restart, and sends the later of two results', async () => {
    world.cluster.goDown();
    const blobs = await Promise.all([MIB, ...Array(300).fill(50)].map((size) => write(randomBlob(size))));
    const action = await update(blobs, await update(blobs.slice(0, 1)));
    assert.match((await flushed({ stallMs: 500 })).problem, /cluster "main"/);
    await start();
    await world.rig.store.shrink(0, call().signal);
    await world.cluster.comeBack();
    await start();
    assert.equal((await flushed()).waiting, 0);
    assert.equal((await world.direct.results.get(action, call())).outputFiles.length, 301);
    assert.ok(world.cluster.calls('batchUpdateBlobs') < 30);
  });

  it("does not lend the owner's token to a guest's upload", async () => {
    await world.restart({ clusters: [{ ...config(), shared: true }] });
    queue().pause('for the test');
    const theirs = randomBlob(100);
    const guest = world.rig.cache.forGuests({ mayWrite: true }).resolve('main');
    await guest.blobs.write(theirs.digest, chunked(theirs.bytes), call());
    await write(randomBlob(100), withToken('Bearer owner'));
    queue().wake();
    assert.equal((await flushed()).waiting, 0);
    assert.ok(await isThere(theirs));
    assert.deepEqual(
      world.cluster.log.flatMap(({ metadata }) => metadata.get('authorization')),
      [],
    );
  });

  it('refuses wrong bytes, and does not send what the cluster has', async () => {
    await assert.rejects(write({ ...randomBlob(MIB), bytes: Buffer.alloc(MIB) }), {
      code: Code.INVALID_ARGUMENT,
    });
    await write(await world.put(2 * MIB));
    await flushed();
    assert.equal(world.cluster.calls('write'), 0);
  });

  it('keeps a result that names a skipped blob here, and reports it once, after a restart too', async () => {
    await start({ maxBlobSizeBytes: 1000 });
    const blob = await write(randomBlob(1001));
    const action = await update([blob]);
    await until(() => queue().backlog.count === 0);
    await start({ maxBlobSizeBytes: 1000 });
    const [failure] = (await flushed()).failures;
    assert.equal(failure.digest, action.toString());
    assert.match(failure.failure, /names blob .*maxBlobSize/);
    assert.ok(await world.route.results.get(action, call()));
    assert.equal(world.cluster.calls('updateActionResult'), 0);
    assert.equal(await isThere(blob), false);
    assert.equal((await flushed()).failed, 0);
  });

  for (const code of [Code.UNAUTHENTICATED, Code.PERMISSION_DENIED]) {
    it(`waits for credentials after code ${code}, and uses the next writer's`, async () => {
      injectIntoWrites({ code });
      const blob = await write(randomBlob(100));
      await until(() => queue().problem);
      assert.equal((await flushed({ stallMs: 300 })).waiting, 1);
      await write(randomBlob(100), withToken('Bearer new'));
      world.cluster.heal();
      world.cluster.resetCounts();
      await flushed();
      assert.ok(await isThere(blob));
      assert.deepEqual(world.cluster.log.at(-1).metadata.get('authorization'), ['Bearer new']);
    });
  }

  for (const code of [Code.INVALID_ARGUMENT, Code.PERMISSION_DENIED]) {
    it(`gives up a blob that is refused with code ${code}, and its result`, async () => {
      injectIntoWrites({ code, message: 'not here' });
      const blob = await write(randomBlob(2 * MIB), withToken('Bearer reader'));
      await update([blob]);
      const { waiting, failures } = await flushed();
      assert.deepEqual([waiting, ...failures.map(({ kind }) => kind)], [0, 'result', 'blob']);
      assert.match(failures[0].failure, /not here/);
      assert.equal(world.rig.store.usage().pinnedBytes, 0);
    });
  }

  it('makes a writer wait while it is full, fails it while it is stuck too, and drops nothing', async () => {
    await start({ maxSizeBytes: 1500 });
    await assert.rejects(write(randomBlob(1501)), /never fit/);
    const { open, opened } = gate();
    injectIntoWrites({ until: opened });
    const first = await write(randomBlob(1000));
    const second = randomBlob(1000);
    const waiting = write(second);
    await until(() => world.rig.store.has(second.digest) && world.cluster.calls('batchUpdateBlobs') > 0);
    assert.equal(queue().backlog.count, 1);
    open();
    await waiting;
    await flushed();

    queue().pause('the line is cut');
    const third = await write(randomBlob(1000));
    await assert.rejects(write(randomBlob(1000)), {
      code: Code.RESOURCE_EXHAUSTED,
      message: /is full.*line is cut/,
    });
    queue().wake();
    await flushed();
    for (const blob of [first, second, third]) assert.ok(await isThere(blob));
  });

  it("sends an action's inputs before Execute, skipped ones too, and waits for no others", async () => {
    await start({ maxBlobSizeBytes: 2 * MIB });
    world.cluster.inject('write', { until: gate().opened, times: 1 });
    const other = await write(randomBlob(2 * MIB));
    await until(() => world.cluster.calls('write') === 1);
    const input = await write(randomBlob(3 * MIB));
    const message = (type, fields) => write(blobOf(encode(type, fields)));
    const root = await message(re.Directory, { files: [{ name: 'in', digest: input.digest.toMessage() }] });
    const command = await message(re.Command, { arguments: ['true'] });
    const action = await message(re.Action, {
      commandDigest: command.digest.toMessage(),
      inputRootDigest: root.digest.toMessage(),
    });
    world.cluster.inject('execute', { answer: { name: 'run', done: true } });
    await collect(world.route.execute(action.digest, new re.ExecuteRequest({}), call()));
    for (const blob of [input, root, command, action]) assert.ok(await isThere(blob));
    assert.equal(await isThere(other), false);
  });

  it('sends nothing to another server that gets the prefix', async () => {
    queue().pause('not yet');
    const blob = await write(randomBlob(100));
    await world.restart({ clusters: [{ ...world.directConfig, prefix: 'main' }] });
    assert.match((await flushed()).problem, /no longer configured/);
    assert.equal(await isThere(blob), false);
    assert.equal(await flushed({ discards: true }), undefined);
    assert.equal(world.rig.store.usage().pinnedBytes, 0);
  });
});

describe('UploadPacer', () => {
  let nowMs;
  let pacer;
  let trip;

  /** Ends the round trip in flight at its own time. */
  async function sleep(durationMs) {
    const wakeAtMs = nowMs + durationMs;
    if (trip?.endsAtMs <= wakeAtMs) {
      nowMs = trip.endsAtMs;
      await trip.open();
      trip = undefined;
    }
    nowMs = wakeAtMs;
  }

  beforeEach(() => {
    nowMs = 0;
    pacer = new UploadPacer({ nowMs: () => nowMs, sleep });
    trip = undefined;
  });

  it('keeps to the limit, even in a hurry', async () => {
    pacer.maxBytesPerSecond = 1000;
    pacer.hurry();
    for (let count = 0; count < 5; count++) await pacer.take(500, assert.fail);
    assert.equal(nowMs, 2000);
  });

  for (const linkRate of [300_000, 1_250_000, 50_000_000]) {
    it(`uses most of a link of ${linkRate} bytes a second, and keeps its buffer short`, async () => {
      let linkFreeAtMs = 0;
      let sentBytes = 0;
      let worstWaitMs = 0;
      const roundTrip = () => (trip = { ...gate(), endsAtMs: Math.max(nowMs, linkFreeAtMs) + 40 }).opened;
      while (nowMs < 60_000) {
        const bytes = pacer.pieceBytes;
        await pacer.take(bytes, roundTrip);
        sentBytes += bytes;
        worstWaitMs = Math.max(worstWaitMs, linkFreeAtMs - nowMs);
        linkFreeAtMs = Math.max(nowMs, linkFreeAtMs) + (1000 * bytes) / linkRate;
      }
      assert.ok(sentBytes > 0.6 * 60 * linkRate, `sent ${sentBytes}`);
      assert.ok(worstWaitMs < 200, `waited ${worstWaitMs} ms`);
    });
  }
});
