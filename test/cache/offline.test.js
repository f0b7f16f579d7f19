import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { re } from '#clientd/reapi/messages.js';
import { DEFAULT_TIMEOUTS } from '#clientd/upstream/upstream.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { FaultyNetwork } from '../stress/bad-upstream/faulty-network.js';
import {
  EXISTENCE_MS,
  MIB,
  assertBytes,
  call,
  chunked,
  collect,
  gate,
  randomBlob,
  read,
  until,
  useCluster,
} from './rig.js';

const SILENCE_MS = 1200;
const timeouts = { ...DEFAULT_TIMEOUTS, silenceMs: SILENCE_MS };

describe('a cluster that is offline', function () {
  const world = useCluster();
  const cleanup = new Cleanup();
  let said;

  const outage = () => world.rig.cache.clusterStates()[0].outage;
  const lookUp = (action = randomBlob(9).digest) => world.route.results.get(action, call());
  const write = ({ digest, bytes }) => world.route.blobs.write(digest, chunked(bytes), call());
  const execute = () => collect(world.route.execute(randomBlob(9).digest, new re.ExecuteRequest(), call()));
  const timesSaid = (pattern) => said.filter((message) => pattern.test(message)).length;

  async function update(results, ...outputs) {
    const action = randomBlob(9).digest;
    const outputFiles = outputs.map(({ digest }, index) => ({
      path: `${index}`,
      digest: digest.toMessage(),
    }));
    const fields = { actionDigest: action.toMessage(), actionResult: { outputFiles, exitCode: 1 } };
    await results.update(action, re.UpdateActionResultRequest.fromObject(fields), call());
    return action;
  }

  function restartBehind(url) {
    const config = world.cluster.config('main');
    const endpoint = { ...config.endpoint, port: Number(new URL(url).port) };
    return world.restart({ timeouts, clusters: [{ ...config, url, endpoint }] });
  }

  beforeEach(() => {
    said = [];
    world.rig.log.warn = world.rig.log.info = (...parts) => said.push(parts.at(-1));
  });
  afterEach(() => cleanup.run());

  for (const readOnly of [false, true]) {
    it(`gives old results whose blobs are all here, and misses otherwise (readOnly: ${readOnly})`, async () => {
      const clusters = [{ ...world.cluster.config('main'), readOnly }];
      await world.restart({ clusters });
      const [held, absent] = [await world.put(100), await world.put(100)];
      const whole = await update(world.direct.results, held);
      const partial = await update(world.direct.results, held, absent);
      await read(world.route, held.digest);
      assert.ok((await lookUp(whole)) && (await lookUp(partial)));
      const capabilities = await world.route.capabilities(call());

      world.cluster.goDown();
      world.rig.skewMs = 10 * EXISTENCE_MS;
      await world.restart({ clusters });
      assert.equal((await lookUp(whole)).outputFiles[0].digest.hash, held.digest.hash);
      assert.equal(await lookUp(partial), undefined);
      assert.equal(await lookUp(), undefined);
      assert.deepEqual(await world.route.capabilities(call()), capabilities);
      await assert.rejects(read(world.route, absent.digest), { code: Code.UNAVAILABLE, message: /offline/ });
      await assert.rejects(world.rig.cache.resolve('main/new').capabilities(call()), /never told/);
      assert.equal(timesSaid(/is offline/), 1);
    });
  }

  it('queues the writes that find it gone and the later ones, and gets them on its return', async () => {
    const blobs = [randomBlob(100), randomBlob(2 * MIB), randomBlob(2 * MIB)];
    const digests = blobs.map(({ digest }) => digest);
    world.cluster.goDown();
    const [early] = await Promise.all([update(world.route.results), write(blobs[0]), write(blobs[1])]);
    assert.deepEqual(await world.route.blobs.findMissing(digests, call()), [digests[2]]);
    await write(blobs[2]);
    const action = await update(world.route.results, ...blobs);
    assert.ok(await lookUp(action));

    await world.cluster.comeBack();
    for (const each of [early, action]) {
      await eventually('a result arrives', () => world.direct.results.get(each, call()));
    }
    assert.deepEqual(await world.direct.blobs.findMissing(digests, call()), []);
    assert.deepEqual([timesSaid(/is offline/), timesSaid(/is back/)], [1, 1]);
  });

  it('is noticed when it goes silent, and is used again though the old connection stays dead', async () => {
    const network = cleanup.add(await FaultyNetwork.start(world.cluster.port));
    await restartBehind(network.url);
    const action = await update(world.direct.results);
    await lookUp();
    network.fault = (_, connection) => connection.silence();
    const [miss] = await Promise.all([lookUp(action), write(randomBlob(2 * MIB))]);
    assert.equal(miss, undefined);
    assert.match(outage().cause, /silent/);

    network.fault = undefined;
    await until(() => !outage());
    assert.ok(await lookUp(action));
  });

  it('fails executions at once: for a retry at first, and for good after a minute', async () => {
    world.cluster.goDown();
    await assert.rejects(execute(), {
      code: Code.UNAVAILABLE,
      message: /"main".* is offline: .*ECONNREFUSED/,
    });
    assert.equal(world.route.blobs.isOfflineForLong(), false);
    world.rig.skewMs = 60_000;
    await assert.rejects(execute(), { code: Code.FAILED_PRECONDITION, message: /is offline/ });
    assert.equal(world.route.blobs.isOfflineForLong(), true);
  });

  it('keeps a patient reader waiting, unless it is offline by choice', async () => {
    const [first, second] = [await world.put(100), await world.put(100)];
    world.cluster.goDown();
    const patient = world.route.blobs.open(first.digest, call(300_000));
    await until(outage);
    await world.cluster.comeBack();
    (await patient).close();

    world.cluster.inject('batchReadBlobs', { until: gate().opened });
    world.cluster.inject('read', { until: gate().opened });
    const refused = assert.rejects(world.route.blobs.open(second.digest, call(300_000)), /by choice/);
    await until(() => world.cluster.downloads(second.digest) > 0);
    await world.rig.cache.setOffline(true);
    await refused;
  });

  it('gets no call while offline by choice, across a restart and a reload, and leaves others alone', async () => {
    const clusters = [world.cluster.config('main'), world.directConfig];
    await world.restart({ clusters });
    await world.rig.cache.setOffline(true, ['main']);
    const blob = randomBlob(100);
    await write(blob);
    await world.restart({ clusters });
    world.rig.cache.setClusters([{ ...clusters[0], keepaliveMs: 5000 }, clusters[1]]);
    await lookUp();
    const there = await world.put(100);
    await assert.rejects(read(world.route, there.digest), /by choice/);
    assertBytes(await read(world.rig.cache.resolve('direct'), there.digest), there.bytes);
    await assert.rejects(world.rig.cache.setOffline(false, ['mian']), /"mian"; configured: "main", "direct"/);
    assert.equal(world.cluster.calls(), 0);

    await world.rig.cache.setOffline(false);
    const hasArrived = async () => (await world.direct.blobs.findMissing([blob.digest], call())).length === 0;
    await eventually('the blob arrives', hasArrived);
    await world.restart({ clusters });
    assert.equal(outage(), undefined);
  });

  describe('is not one that', () => {
    afterEach(() => assert.equal(timesSaid(/is offline/), 0));

    it('refuses the credentials', async () => {
      for (const method of ['getCapabilities', 'getActionResult']) {
        world.cluster.inject(method, { code: Code.UNAUTHENTICATED });
      }
      await assert.rejects(lookUp(), { code: Code.UNAUTHENTICATED });
      await world.rig.cache.setOffline(false);
    });

    it('takes long over a call', async () => {
      await world.restart({ timeouts });
      const action = await update(world.direct.results);
      world.cluster.inject('getActionResult', { until: sleep(2 * SILENCE_MS) });
      assert.ok(await lookUp(action));
    });

    it('is behind an uplink that an upload fills', async () => {
      const link = { roundTripMs: 40, upBitsPerSecond: 4_000_000 };
      await restartBehind(cleanup.add(await startDelayProxy(world.cluster.port, link)).url);
      const blob = randomBlob(1.5 * MIB);
      await Promise.all([write(blob), sleep(300).then(() => lookUp())]);
      assert.deepEqual(await world.direct.blobs.findMissing([blob.digest], call()), []);
    });

    it('trickles bytes, and has no room to answer a probe', async () => {
      const network = cleanup.add(await FaultyNetwork.start(world.cluster.port));
      await restartBehind(network.url);
      const blob = await world.put(30_000);
      await world.route.capabilities(call());
      let first;
      let sent = Promise.resolve();
      network.fault = (chunk, connection) => {
        if (connection !== (first ??= connection)) return connection.silence();
        for (let start = 0; start < chunk.length; start += 1000) {
          sent = sent.then(() => sleep(80)).then(() => connection.pass(chunk.subarray(start, start + 1000)));
        }
      };
      assertBytes(await read(world.route, blob.digest), blob.bytes);
    });
  });
});
