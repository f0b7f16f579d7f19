import assert from 'node:assert/strict';
import { systemClock } from '#clientd/base/clock.js';
import { Code } from '#clientd/base/status-error.js';
import { DRAIN_MS } from '#clientd/cache/open-clusters.js';
import { Secret } from '#clientd/config/secret.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { MIB, assertBytes, call, gate, randomBlob, read, until, useCluster } from './rig.js';

describe('Cache.setClusters', () => {
  const world = useCluster();
  let cache, other;
  beforeEach(async () => {
    cache = world.rig.cache;
    other = await FaultyCluster.start(world.casd.url);
  });
  afterEach(() => other.close());

  const signedIn = () => ({ ...call(), headers: new Map([['authorization', ['Bearer mine']]]) });
  const ask = (asCall = call()) => world.route.blobs.findMissing([randomBlob(9).digest], asCall);
  const lastHeader = (cluster, name) => cluster.log.at(-1).metadata.get(name);

  it('keeps an unchanged cluster, with its credentials, and adds a new one', async () => {
    await ask(signedIn());
    cache.setClusters([world.cluster.config('main'), other.config('new')]);
    const states = cache.clusterStates();
    assert.deepEqual(
      states.map(({ config, health, credentials }) => [
        config.prefix,
        'lastSuccessAtMs' in health,
        credentials.source,
      ]),
      [
        ['main', true, 'remembered'],
        ['new', false, 'none'],
      ],
    );
    assert.deepEqual(cache.prefixes, ['main', 'new']);
    const { bytes, digest } = await world.put(100);
    assertBytes(await read(cache.resolve('new'), digest), bytes);
    assert.equal(other.downloads(digest), 1);
  });

  it('sees a change to nothing but a secret', async () => {
    for (const key of ['one', 'two']) {
      cache.setClusters([
        { ...world.cluster.config('main'), headers: { 'x-key': { value: new Secret(key) } } },
      ]);
      await ask();
      assert.deepEqual(lastHeader(world.cluster, 'x-key'), [key]);
    }
  });

  it('carries no credentials, presence, provenance or results to another URL', async () => {
    const { route } = world;
    const { digest } = await world.put(100);
    await read(route, digest, { offset: 0 }, signedIn());
    await route.blobs.findMissing([digest], signedIn());
    const action = randomBlob(9).digest;
    world.cluster.inject('getActionResult', { answer: { exitCode: 0 } });
    assert.ok(await route.results.get(action, signedIn()));
    await world.rig.store.settled();
    const known = () => [route.blobs.isKnownUpstream(digest), route.isOnlyCopyHere(digest)];
    assert.deepEqual(known(), [true, false]);

    cache.setClusters([other.config('main')]);
    assert.deepEqual(known(), [false, true]);
    other.inject('getActionResult', { code: Code.NOT_FOUND });
    assert.equal(await route.results.get(action, call()), undefined);
    assert.deepEqual(lastHeader(other, 'authorization'), []);

    cache.setClusters([world.cluster.config('main')]);
    assert.deepEqual(known(), [true, false]);
  });

  it('lets a call on a removed cluster finish, and refuses new ones', async () => {
    const { bytes, digest } = await world.put(5 * MIB);
    const held = gate();
    world.cluster.inject('read', { afterBytes: 1000, until: held.opened });
    const reading = read(world.route, digest);
    await until(() => world.cluster.calls('read') > 0);
    cache.setClusters([]);
    held.open();
    assertBytes(await reading, bytes);
    assert.throws(() => cache.byKey(world.route.key), { code: Code.FAILED_PRECONDITION });
    assert.throws(() => cache.resolve('main'), { code: Code.INVALID_ARGUMENT });
    assert.throws(
      () => cache.relay.queryLog({ resourceName: 'main/logstreams/1' }, call()),
      /matches no route/,
    );
  });

  it('ends a call that outlasts the time to drain', async () => {
    const drained = gate();
    world.rig.clock.sleep = (ms, signal) =>
      ms === DRAIN_MS ? drained.opened : systemClock.sleep(ms, signal);
    world.cluster.inject('findMissingBlobs', { until: gate().opened });
    const asking = ask();
    await until(() => world.cluster.calls('findMissingBlobs') > 0);
    cache.setClusters([other.config('main')]);
    drained.open();
    await assert.rejects(asking, { code: Code.UNAVAILABLE, message: /reload of the config/ });
  });

  for (const sizeBytes of [100, 5 * MIB]) {
    it(`moves a waiting lazy file of ${sizeBytes} bytes to the mended URL`, async () => {
      const { digest } = await world.put(sizeBytes);
      world.cluster.goDown();
      const opening = world.route.blobs.open(digest, call(300_000));
      await until(() => cache.clusterStates()[0].health.lastFailure);
      cache.setClusters([other.config('main')]);
      await (await opening).close();
      assert.equal(other.bytesServed(digest), sizeBytes);
    });
  }
});
