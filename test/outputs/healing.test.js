import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { blobName, digestOf, noise } from '../fixtures/blobs.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';

const MIB = 1024 * 1024;
const STORE_MIB = 64;
const NEVER = new Promise(() => {});

describe('the outputs of a cluster that loses blobs', function () {
  const world = useMountedDaemon();
  let out, other;
  let seed = 0;

  const sh = (script, client = out) => world.daemon.shell(`cd '${client.path}'\n${script}`);
  const hashOf = async (path, client) => (await sh(`sha256sum <'${path}'`, client)).slice(0, 64);
  const fresh = (sizeBytes = 300_000) => noise(`healing ${++seed}`, sizeBytes + seed);
  const isUpstream = async (...digests) => (await world.upstream.findMissing(digests)).length === 0;
  const isStored = async (digest) =>
    (await world.client.findMissing([digest], { instance: 'local' })).length === 0;
  /** A command that finds a blob's files by their size, which `fresh` makes unique. */
  const findOnDisk = (sizeBytes) =>
    `find '${world.daemon.cacheDirectory}' -ignore_readdir_race -type f -size ${sizeBytes}c`;

  async function restartWith({ clusters = { '': world.cluster.url }, existenceFor = '1ms', maxSize } = {}) {
    world.daemon.configure({ clusters, cache: { existenceFor, maxSize: maxSize ?? `${STORE_MIB}MiB` } });
    await world.restart();
    out.client = world.client;
  }

  async function begin(config, start) {
    out = new OutputClient(world.client, world.daemon.mountPath);
    await restartWith(config);
    await out.start(start);
  }

  async function stageRemote(path, { read = false, sizeBytes } = {}) {
    const digest = await world.upstream.put(fresh(sizeBytes));
    await out.stage({ [path]: digest });
    if (read) assert.equal(await hashOf(path), digest.hash);
    return digest;
  }

  async function writeLocal(path, bytes = fresh(), client = out) {
    await world.daemon.shell(`cat >'${client.path}/${path}'`, { input: bytes });
    await client.finalize({ [path]: digestOf(bytes) });
    return digestOf(bytes);
  }

  /** Pushes everything out of the store that is not pinned, as a blob newer than the outputs then shows. */
  async function evictAll() {
    const put = (sizeBytes) => world.client.put(fresh(sizeBytes), { instance: 'local' });
    const witness = await put();
    assert.ok(await isStored(witness));
    for (let count = 0; count < STORE_MIB / 2; count++) await put(4 * MIB);
    assert.equal(await isStored(witness), false);
  }

  before(async () => {
    other = await FaultyCluster.start(world.casd.url);
    other.goDown();
  });
  afterEach(() => out?.clean());
  after(() => other?.close());

  it('uploads again what is held, unpins it, and removes what nobody has', async () => {
    await begin();
    const small = await stageRemote('small', { read: true, sizeBytes: 100 });
    const large = await stageRemote('large', { read: true, sizeBytes: 5 * MIB });
    await stageRemote('unread');
    const unsent = await writeLocal('unsent');
    await world.casd.restart();

    await out.start();
    assert.equal(await sh('ls'), 'large\nsmall\nunsent\n');
    await eventually('the cluster has them again', () => isUpstream(small, large));
    assert.equal(await isUpstream(unsent), false, 'the cluster got a blob that it was never sent');
    await evictAll();
    assert.equal(await isStored(large), false);
    assert.equal(await hashOf('large'), large.hash);
    assert.equal(await hashOf('unsent'), unsent.hash);
  });

  it('starts the build while an upload hangs, keeps the blob pinned, and finishes in the background', async () => {
    await begin();
    const digest = await stageRemote('held', { read: true, sizeBytes: 5 * MIB });
    await world.casd.restart();
    let release;
    world.cluster.inject('write', { until: new Promise((resolve) => (release = resolve)) });
    await out.start();
    await eventually('the upload began', () => world.cluster.calls('write') > 0);
    await evictAll();
    await out.start();
    assert.equal(world.cluster.calls('write'), 1);
    assert.equal(await isUpstream(digest), false);
    release();
    await eventually('the cluster has it again', () => isUpstream(digest));
  });

  it('stops cleanly during an upload, which the next build takes up', async () => {
    await begin();
    const digest = await stageRemote('held', { read: true, sizeBytes: 5 * MIB });
    await world.casd.restart();
    world.cluster.inject('write', { until: NEVER });
    await out.start();
    await eventually('the upload began', () => world.cluster.calls('write') > 0);
    assert.deepEqual(await world.daemon.stop(), { code: 0, signal: null });
    world.cluster.heal();
    await restartWith();
    await out.start();
    await eventually('the cluster has it again', () => isUpstream(digest));
  });

  it('unpins a local output that was uploaded after it was finalized', async () => {
    await begin({ existenceFor: '1h' });
    const bytes = fresh();
    const digest = await writeLocal('late', bytes);
    await world.client.put(bytes);
    await out.start();
    await evictAll();
    assert.equal(await isStored(digest), false);
    assert.equal(await hashOf('late'), digest.hash);
  });

  it('asks again about the batches that were answered from the cache before a loss showed', async () => {
    const existenceForMs = 6000;
    await begin({ existenceFor: `${existenceForMs}ms` });
    const [recent, expired] = await Promise.all([1, 2].map(() => world.upstream.put(fresh(10))));
    await world.client.findMissing([expired]);
    const expiry = sleep(existenceForMs);
    // More than a batch of the walk, which goes in the order of creation.
    const names = Array.from({ length: 5000 }, (_, n) => `first/${n}`);
    await out.stage(Object.fromEntries(names.map((name) => [name, recent])));
    await out.stage({ last: expired });
    await expiry;
    await world.client.findMissing([recent]);
    await world.casd.restart();

    await out.start();
    assert.equal(await sh('find . -type f | wc -l'), '0\n');
  });

  it('heals in the build after a read that failed', async () => {
    await begin({ existenceFor: '1h' });
    const digests = [await stageRemote('a'), await stageRemote('b')];
    await world.client.findMissing(digests);
    await world.casd.restart();
    await out.start();
    assert.equal(await sh('ls'), 'a\nb\n');
    await assert.rejects(sh('cat a'), /Input\/output error/);
    await out.start();
    assert.equal(await sh('ls'), '');
  });

  for (const [fault, cause, inject] of [
    ['hangs', /no answer/, () => world.cluster.inject('findMissingBlobs', { until: NEVER })],
    ['refuses', /injected/, () => world.cluster.inject('findMissingBlobs', { code: Code.PERMISSION_DENIED })],
  ]) {
    it(`removes nothing when the cluster ${fault}`, async () => {
      await begin();
      await out.stage({ lost: digestOf(fresh()) });
      inject();
      await out.start();
      assert.match((await world.daemon.waitForLog(/cannot check the outputs/)).cause, cause);
      assert.equal(await sh('ls'), 'lost\n');
      world.cluster.heal();
      await out.start();
      assert.equal(await sh('ls'), '');
    });
  }

  it('loses nothing to a change of instance when that cluster is down', async () => {
    await begin({ clusters: { '': world.cluster.url, down: other.url } });
    const lazy = await stageRemote('lazy');
    const local = await writeLocal('local');
    await out.start({ instance: 'down' });
    await world.daemon.waitForLog(/cannot check the outputs/);
    assert.deepEqual([await hashOf('lazy'), await hashOf('local')], [lazy.hash, local.hash]);
  });

  it('heals files whose cluster is no longer configured', async () => {
    await begin({ clusters: { old: world.cluster.url } }, { instance: 'old' });
    const moved = await stageRemote('moved');
    const held = await stageRemote('held', { read: true });
    await out.stage({ lost: digestOf(fresh()) });
    await restartWith();
    await assert.rejects(sh('cat moved'), /Input\/output error/);
    await out.start();
    assert.equal(await sh('ls'), 'held\nmoved\n');
    assert.equal(await hashOf('moved'), moved.hash);

    await stageRemote('unread');
    await restartWith({ clusters: {} });
    await out.start();
    assert.equal(await sh('ls'), 'held\nmoved\n');
    await evictAll();
    assert.equal(await hashOf('held'), held.hash);
  });

  it('heals files whose pinned blob is gone from the store', async () => {
    await begin();
    const bytes = fresh();
    const digests = [await writeLocal('shared', bytes), await writeLocal('gone')];
    await world.upstream.put(bytes);
    await world.daemon.stop();
    for (const digest of digests)
      assert.notEqual(await world.daemon.shell(`${findOnDisk(digest.sizeBytes)} -print -delete`), '');
    await restartWith();
    await out.start();
    assert.equal(await sh('ls'), 'shared\n');
    assert.equal(await hashOf('shared'), digests[0].hash);
  });

  it('pins what only we have on a readOnly route, and never sends it', async () => {
    await begin({ clusters: { '': { url: world.cluster.url, readOnly: true } } });
    const lost = await stageRemote('lost', { read: true });
    await world.casd.restart();
    const theirs = await stageRemote('theirs', { read: true });
    const written = await writeLocal('written');
    await out.start();
    const [staged, linked] = [await world.client.put(fresh()), await world.client.put(fresh())];
    await out.stage({ staged });
    await sh(`ln "$MOUNT/cas/blobs/file/${blobName(linked)}" "$MOUNT/scratch/linked"`);

    await evictAll();
    assert.equal(await isStored(theirs), false);
    await out.start();
    for (const [path, digest] of Object.entries({
      lost,
      theirs,
      written,
      staged,
      '../../scratch/linked': linked,
    }))
      assert.equal(await hashOf(path), digest.hash, path);
    assert.equal(world.cluster.calls('write') + world.cluster.calls('batchUpdateBlobs'), 0);
  });

  it('keeps local outputs through a restart and eviction pressure', async () => {
    await begin({}, { instance: 'local' });
    const staged = await world.client.put(fresh(), { instance: 'local' });
    await out.stage({ staged });
    const digests = {
      staged,
      small: await writeLocal('small', fresh(100)),
      large: await writeLocal('large'),
    };
    await world.restart({ kill: true });
    out.client = world.client;
    await evictAll();
    for (const [path, digest] of Object.entries(digests)) assert.equal(await hashOf(path), digest.hash, path);
  });

  it('keeps the bytes of ten equal outputs once, and a write to one changes no other', async () => {
    await begin({ maxSize: '1GiB' });
    const bytes = fresh(16 * MIB);
    const copies = async () =>
      Number(await world.daemon.shell(`${findOnDisk(bytes.length)} -printf '%i\\n' | sort -u | wc -l`));
    const others = Array.from({ length: 9 }, () => new OutputClient(world.client, world.daemon.mountPath));
    for (const client of others) await client.start();
    for (const client of [out, ...others]) await writeLocal('same', bytes, client);
    await eventually('one copy is left', async () => (await copies()) === 1);

    await sh('printf X | dd of=same bs=1 seek=5 conv=notrunc status=none');
    await eventually('the written file has its own copy', async () => (await copies()) === 2);
    const changed = Buffer.from(bytes).fill('X', 5, 6);
    // Without the kernel's pages, the bytes come from the disk.
    await restartWith({ maxSize: '1GiB' });
    assert.equal(await hashOf('same'), digestOf(changed).hash);
    for (const client of others) assert.equal(await hashOf('same', client), digestOf(bytes).hash);
  });
});
