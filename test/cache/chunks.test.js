import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { Code } from '#clientd/base/status-error.js';
import { ChunkedDownload } from '#clientd/cache/chunks/chunked-download.js';
import { Digest } from '#clientd/reapi/digest.js';
import { DEFAULT_FAST_CDC, FastCdc } from '#clientd/reapi/fast-cdc.js';
import { Capabilities, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { blobName, digestOf, noise } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { fuseProblem, requireFuse } from '../fixtures/tools.js';

const MIB = 1024 * 1024;
const cutter = new FastCdc(DEFAULT_FAST_CDC);
const partsOf = (bytes) => [...cutter.cut(bytes, true)];
let nextSeed = 0;
const fresh = (sizeBytes = 6 * MIB) => noise(`chunks ${nextSeed++}`, sizeBytes);

/** With 1 KiB in place of 1000 bytes, so that all after it shifts. */
const edited = (bytes, at = bytes.length >> 1) =>
  Buffer.concat([bytes.subarray(0, at), fresh(1024), bytes.subarray(at + 1000)]);

async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

describe('chunks', function () {
  const cleanup = new Cleanup();
  let link, faulty, plain, daemon, client, cluster;

  async function split(digest, instanceName, through = client) {
    const request = { instanceName, blobDigest: digest.toMessage() };
    const { chunkDigests } = await through.unary(Cas.splitBlob, request);
    return chunkDigests.map((message) => Digest.fromMessage(digest.fn, message));
  }
  const splice = (digest, chunks, instanceName) =>
    client.unary(Cas.spliceBlob, {
      instanceName,
      blobDigest: digest.toMessage(),
      chunkDigests: chunks.map((chunk) => chunk.toMessage()),
    });
  const assertReads = async (from, bytes, instance) =>
    assert.ok((await from.read(digestOf(bytes), { instance })).equals(bytes));

  before(async () => {
    const port = await freePort();
    const config = { mount: false, grpc: { listen: `127.0.0.1:${port}` } };
    const far = cleanup.add(await startDaemon({ config }));
    cluster = cleanup.add(connect(far.url));
    link = cleanup.add(await startDelayProxy(port));
    faulty = cleanup.add(await FaultyCluster.start(far.url));
    plain = cleanup.add(await FaultyCluster.start(far.url));
    const rewrite = ({ cacheCapabilities }) =>
      Object.assign(cacheCapabilities, {
        splitBlobSupport: false,
        spliceBlobSupport: false,
        fastCdc_2020Params: null,
      });
    plain.inject('getCapabilities', { rewrite });
    const clusters = {
      link: link.url,
      faulty: faulty.url,
      plain: plain.url,
      queued: { url: faulty.url, uploads: 'background' },
      ro: { url: faulty.url, readOnly: true },
    };
    daemon = cleanup.add(await startDaemon({ config: { clusters, ...(fuseProblem() && { mount: false }) } }));
    client = cleanup.add(connect(daemon.url));
  });
  beforeEach(() => {
    faulty.heal();
    faulty.resetCounts();
  });
  after(() => cleanup.run());

  describe('a change of 1 KiB in 100 MiB', () => {
    let original;
    async function assertMovesLittle(test, work) {
      const before = await link.moved();
      await work();
      const after = await link.moved();
      const share = (after.upBytes - before.upBytes + after.downBytes - before.downBytes) / original.length;
      test.title += ` (${(100 * share).toFixed(2)}%)`;
      assert.ok(share > 0.001 && share < 0.03, `${share} of the blob moved`);
    }
    before(async () => {
      original = fresh(100 * MIB);
      await client.put(original, { instance: 'link' });
      assert.ok((await link.moved()).upBytes > original.length);
    });
    after(() => (original = undefined));

    it('moves under 3% up', async function () {
      const bytes = edited(original);
      await assertMovesLittle(this.test, () => client.put(bytes, { instance: 'link' }));
      await assertReads(cluster, bytes);
    });

    it('moves under 3% down', async function () {
      const bytes = edited(original, 20 * MIB);
      await cluster.put(bytes);
      await assertMovesLittle(this.test, () => assertReads(client, bytes, 'link'));
    });

    it('moves under 3% for the mount', async function () {
      requireFuse(this);
      const digest = await cluster.put(edited(original, 80 * MIB));
      await assertMovesLittle(this.test, async () => {
        const sum = await daemon.shell(`openssl sha256 -r "$MOUNT/cas/link/blobs/file/${blobName(digest)}"`);
        assert.equal(sum.split(' ')[0], digest.hash);
      });
    });
  });

  for (const instance of ['local', 'faulty', 'plain', 'ro']) {
    describe(`on the route "${instance}"`, () => {
      const putParts = (bytes) => Promise.all(partsOf(bytes).map((part) => client.put(part, { instance })));

      it('announces both calls, and splits a blob into chunks that can be read', async () => {
        const { cacheCapabilities: cache } = await client.unary(Capabilities.getCapabilities, {
          instanceName: instance,
        });
        assert.deepEqual(
          [cache.splitBlobSupport, cache.spliceBlobSupport, cache.fastCdc_2020Params.avgChunkSizeBytes],
          [true, true, 512 * 1024],
        );
        const bytes = fresh(3 * MIB);
        const digest = await (instance === 'local' ? client : cluster).put(bytes, { instance: 'local' });
        const chunks = await split(digest, instance);
        assert.deepEqual(
          chunks.map(String),
          partsOf(bytes).map((part) => String(digestOf(part))),
        );
        const request = { instanceName: instance, digests: chunks.map((chunk) => chunk.toMessage()) };
        const { responses } = await client.unary(Cas.batchReadBlobs, request);
        assert.ok(Buffer.concat(responses.map(({ data }) => data)).equals(bytes));
        const range = await client.read(chunks[1], { instance, offset: 5, limit: 9 });
        assert.deepEqual(range, partsOf(bytes)[1].subarray(5, 14));
        await assert.rejects(split(digestOf(fresh(9)), instance), { code: Code.NOT_FOUND });
      });

      it('splices', async () => {
        const bytes = fresh(3 * MIB);
        const digest = digestOf(bytes);
        assert.equal((await splice(digest, await putParts(bytes), instance)).blobDigest.hash, digest.hash);
        await assertReads(client, bytes, instance);
        const staysHere = instance === 'local' || instance === 'ro';
        assert.equal((await cluster.findMissing([digest])).length, staysHere ? 1 : 0);
        assert.equal(plain.calls('spliceBlob') + plain.calls('splitBlob'), 0);
      });

      it('refuses a splice that does not add up, and stores nothing', async () => {
        const bytes = fresh(3 * MIB);
        const digest = digestOf(bytes);
        const chunks = await putParts(bytes);
        await assert.rejects(splice(digest, chunks.slice(1), instance), {
          code: Code.INVALID_ARGUMENT,
          message: /add up/,
        });
        await assert.rejects(splice(digest, chunks.toReversed(), instance), {
          code: Code.INVALID_ARGUMENT,
          message: /hash/,
        });
        const absent = digestOf(fresh(chunks[0].sizeBytes));
        await assert.rejects(splice(digest, chunks.with(0, absent), instance), {
          code: Code.NOT_FOUND,
          message: new RegExp(absent.hash),
        });
        for (const each of [client, cluster])
          assert.equal((await each.findMissing([digest], { instance: 'local' })).length, 1);
      });
    });
  }

  it('serves the chunks of a blob without storing them', async () => {
    const blobFiles = () => daemon.shell(`find "${daemon.cacheDirectory}/store" -type f | wc -l`);
    const bytes = fresh();
    const digest = await client.put(bytes, { instance: 'local' });
    const before = await blobFiles();
    const chunks = await split(digest, 'local');
    assert.deepEqual(await client.findMissing(chunks, { instance: 'local' }), []);
    for (const part of partsOf(bytes)) await assertReads(client, part, 'local');
    assert.equal(await blobFiles(), before);
  });

  it('keeps a chunk that is linked as a file after its blob is evicted', async function () {
    requireFuse(this);
    const bytes = fresh(3 * MIB);
    const digest = await client.put(bytes, { instance: 'local' });
    const [first, second] = await split(digest, 'local');
    const file = `$MOUNT/cas/local/blobs/file/${blobName(first)}`;
    await daemon.shell(`ln "${file}" "$MOUNT/scratch/chunk"`);
    await daemon.run(daemon.node, [join(daemon.project, 'dist/cli/main.js'), 'gc', '--to', '0']);
    assert.deepEqual(await client.findMissing([digest, second], { instance: 'local' }), [digest, second]);
    assert.equal((await daemon.shell('openssl sha256 -r "$MOUNT/scratch/chunk"')).split(' ')[0], first.hash);
  });

  it('reuses a blob that never moved as chunks', async () => {
    const built = fresh(8 * MIB);
    await client.put(built, { instance: 'ro' });
    const bytes = edited(built);
    await cluster.put(bytes);
    await assertReads(client, bytes, 'ro');
    assert.ok(faulty.bytesServed() < bytes.length / 2);
  });

  it('sends queued uploads as chunks', async () => {
    const first = fresh();
    await split(await cluster.put(first), '', cluster);
    const bytes = edited(first);
    await client.put(bytes, { instance: 'queued' });
    await daemon.run(daemon.node, [join(daemon.project, 'dist/cli/main.js'), 'flush']);
    assert.equal(faulty.calls('spliceBlob'), 1);
    assert.ok(faulty.calls('write') <= 2);
    await assertReads(cluster, bytes);
  });

  it("cuts by the cluster's parameters", async () => {
    const params = { avgChunkSizeBytes: 65536, seed: 9 };
    const rewrite = (answer) => (answer.cacheCapabilities.fastCdc_2020Params = params);
    faulty.inject('getCapabilities', { rewrite });
    const instanceName = 'faulty/local/seeded';
    const { cacheCapabilities } = await client.unary(Capabilities.getCapabilities, { instanceName });
    assert.deepEqual({ ...cacheCapabilities.fastCdc_2020Params }, params);
    const bytes = fresh(3 * MIB);
    await client.put(bytes, { instance: instanceName });
    const { request } = faulty.log.find(({ method }) => method === 'spliceBlob');
    assert.deepEqual(
      request.chunkDigests.map(({ sizeBytes }) => sizeBytes),
      Array.from(new FastCdc({ averageBytes: 65536, seed: 9 }).cut(bytes, true), ({ length }) => length),
    );
  });

  it('leaves a splice to a cluster that has the chunks', async () => {
    const bytes = fresh();
    await splice(digestOf(bytes), await split(await cluster.put(bytes), '', cluster), 'faulty');
    assert.deepEqual([faulty.calls('spliceBlob'), faulty.bytesServed()], [1, 0]);
  });

  it('sends a blob whole if the cluster loses a chunk before the splice', async () => {
    faulty.inject('spliceBlob', { code: Code.NOT_FOUND });
    const bytes = fresh();
    await client.put(bytes, { instance: 'faulty' });
    assert.equal(faulty.calls('spliceBlob'), 1);
    await assertReads(cluster, bytes);
  });

  describe('a download of a blob like one that was downloaded', () => {
    let bytes, digest;
    beforeEach(async () => {
      const first = fresh();
      await cluster.put(first);
      await assertReads(client, first, 'faulty');
      bytes = edited(first);
      digest = await cluster.put(bytes);
      faulty.resetCounts();
    });

    it('fetches only the new chunks, also after a restart', async () => {
      await daemon.restart();
      client = cleanup.add(connect(daemon.url));
      await assertReads(client, bytes, 'faulty');
      assert.equal(faulty.downloads(digest), 0);
      assert.ok(faulty.bytesServed() < bytes.length / 2);
    });

    const faults = {
      'a chunk is lost': () => faulty.inject('read', { code: Code.NOT_FOUND, times: 1 }),
      'a chunk is wrong': () => faulty.corrupt(1),
      'the split fails': () => faulty.inject('splitBlob', { code: Code.UNIMPLEMENTED }),
      'the sizes do not add up': () =>
        faulty.inject('splitBlob', { rewrite: (list) => list.chunkDigests.pop() }),
    };
    for (const [name, inject] of Object.entries(faults)) {
      it(`falls back to a plain read if ${name}`, async () => {
        inject();
        await assertReads(client, bytes, 'faulty');
        assert.equal(faulty.downloads(digest), 1);
      });
    }

    it('stores nothing from a list in the wrong order, and then reads plainly', async () => {
      faulty.inject('splitBlob', { rewrite: (list) => list.chunkDigests.reverse() });
      await assert.rejects(client.read(digest, { instance: 'faulty' }), { code: Code.DATA_LOSS });
      assert.equal((await client.findMissing([digest], { instance: 'local' })).length, 1);
      await assertReads(client, bytes, 'faulty');
    });
  });

  it('resumes a download within a chunk', async () => {
    const bytes = fresh();
    const digest = digestOf(bytes);
    const parts = partsOf(bytes);
    const chunks = parts.map((part) => digestOf(part));
    const held = { has: () => true, read: async (chunk) => parts[chunks.indexOf(chunk)] };
    const upstream = { support: async () => ({ splits: true }), split: async () => ({ chunks }) };
    const offset = chunks[0].sizeBytes + 7;
    const rest = new ChunkedDownload(undefined, upstream, held).read(digest, offset, {
      signal: new AbortController().signal,
    });
    assert.ok((await buffer(rest)).equals(bytes.subarray(offset)));
  });

  it('never serves a chunk from a wrong place', async () => {
    faulty.inject('splitBlob', { rewrite: (list) => list.chunkDigests.reverse() });
    const bytes = fresh();
    await cluster.put(bytes);
    await assertReads(client, bytes, 'faulty');
    const chunk = digestOf(partsOf(bytes)[0]);
    await assert.rejects(client.read(chunk, { instance: 'local' }), { code: Code.NOT_FOUND });
    assert.equal((await client.findMissing([chunk], { instance: 'local' })).length, 1);
  });
});
