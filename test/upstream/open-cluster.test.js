import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { systemClock } from '#clientd/base/clock.js';
import { Code } from '#clientd/base/status-error.js';
import { ownCall } from '#clientd/reapi/call.js';
import { openCluster } from '#clientd/upstream/open-cluster.js';
import { DEFAULT_TIMEOUTS } from '#clientd/upstream/upstream.js';
import { MIB, assertBytes, blobOf, call, gate, randomBlob, read, until, useCluster } from '../cache/rig.js';

describe('a cluster that speaks the Remote Execution API', () => {
  const world = useCluster();
  let connection;
  let upstream;
  beforeEach(() => {
    connection = openCluster(world.cluster.config('main'), systemClock);
    upstream = connection.instance('');
  });
  afterEach(() => connection.close());

  async function roundTrip(count, sizeBytes) {
    const blobs = Array.from({ length: count }, () => randomBlob(sizeBytes));
    const failures = await Promise.all(blobs.map((blob) => upstream.blobs.writeBatch([blob], call())));
    assert.deepEqual(failures.flat().filter(Boolean), []);
    const missing = await Promise.all(
      blobs.map(({ digest }) => upstream.blobs.findMissing([digest], call())),
    );
    assert.deepEqual(missing.flat(), []);
    await Promise.all(
      blobs.map(async ({ digest, bytes }) => assertBytes(await read(upstream, digest), bytes)),
    );
  }

  it('joins requests that arrive together', async () => {
    await roundTrip(100, 1000);
    const methods = world.cluster.log.map(({ method }) => method);
    assert.deepEqual(methods, ['getCapabilities', 'batchUpdateBlobs', 'findMissingBlobs', 'batchReadBlobs']);
  });

  it('keeps batches within 4 MiB where the cluster names no limit', () => roundTrip(40, MIB / 4));

  it("keeps batches within the cluster's limit, and streams what fits in none", async () => {
    const rewrite = (answer) => (answer.cacheCapabilities.maxBatchTotalSizeBytes = 10_000);
    world.cluster.inject('getCapabilities', { rewrite });
    await roundTrip(20, 3000);
    await roundTrip(1, 20_000);
    for (const { request } of world.cluster.log)
      assert.ok(((request.requests ?? request.digests)?.length ?? 0) <= 3);
    assert.deepEqual([world.cluster.calls('write'), world.cluster.calls('read')], [1, 1]);
  });

  it('asks again for capabilities that a rate limit withheld', async () => {
    world.cluster.inject('getCapabilities', { code: Code.RESOURCE_EXHAUSTED, times: 1 });
    await roundTrip(1, 100);
    assert.equal(world.cluster.calls('getCapabilities'), 2);
  });

  it('streams where batches are not implemented', async () => {
    for (const method of ['batchReadBlobs', 'batchUpdateBlobs'])
      world.cluster.inject(method, { code: Code.UNIMPLEMENTED });
    await roundTrip(3, 100);
  });

  it('splits a FindMissingBlobs of over 4 MiB', async () => {
    const absent = Array.from(
      { length: 65_000 },
      (_, index) => blobOf(Buffer.from(`absent ${index}`)).digest,
    );
    const digests = absent.toSpliced(60_000, 0, (await world.put(9)).digest);
    const missing = await upstream.blobs.findMissing(digests, call());
    assert.ok(missing.length === absent.length && missing.every((digest, index) => digest === absent[index]));
  });

  it('retries only the blobs of a batch that failed', async () => {
    const blobs = [await world.put(9), await world.put(9)];
    const rewrite = ({ responses }) => (responses[0].status = { code: Code.UNAVAILABLE });
    world.cluster.inject('batchReadBlobs', { rewrite, times: 1 });
    const answers = await upstream.blobs.readBatch(
      blobs.map(({ digest }) => digest),
      call(),
    );
    blobs.forEach(({ bytes }, index) => assertBytes(answers[index], bytes));
    assert.equal(world.cluster.bytesServed(), 27);
  });

  it('finishes a batch for those who stay when its first caller leaves', async () => {
    const { open, opened } = gate();
    world.cluster.inject('findMissingBlobs', { until: opened });
    const leaving = new AbortController();
    const { digest } = randomBlob(9);
    const first = upstream.blobs.findMissing([randomBlob(9).digest], ownCall(leaving.signal));
    const second = upstream.blobs.findMissing([digest], call());
    await until(() => world.cluster.calls() === 1);
    leaving.abort();
    await assert.rejects(first, { code: Code.CANCELLED });
    open();
    assert.deepEqual(await second, [digest]);
    assert.equal(world.cluster.calls(), 1);
  });

  it('bounds the streams in flight, and still answers look-ups', async () => {
    const { digest, bytes } = await world.put(300_000);
    const { open, opened } = gate();
    world.cluster.inject('read', { until: opened });
    const copies = Promise.all(Array.from({ length: 50 }, () => read(upstream, digest)));
    await until(() => world.cluster.calls('read') >= 32);
    await upstream.capabilities(call());
    assert.equal(world.cluster.calls('read'), 32);
    open();
    for (const copy of await copies) assertBytes(copy, bytes);
  });

  it('forwards the request metadata, but no unknown header', async () => {
    const name = 'build.bazel.remote.execution.v2.requestmetadata-bin';
    const headers = new Map([
      [name, [Buffer.of(0x12, 1, 0x61)]],
      ['x-other', ['dummy']],
    ]);
    await upstream.capabilities({ ...call(), headers });
    const [{ metadata }] = world.cluster.log;
    assert.deepEqual(metadata.get(name), headers.get(name));
    assert.deepEqual(metadata.get('x-other'), []);
  });

  it('reconnects as soon as the cluster is back', async () => {
    world.cluster.goDown();
    await assert.rejects(upstream.capabilities(call(300)), {
      code: Code.UNAVAILABLE,
      message: /cluster "main"/,
    });
    await world.cluster.comeBack();
    assert.ok(await upstream.capabilities(call(300)));
  });

  it('gives up on a read that brings only empty responses', async () => {
    world.cluster.inject('read', { answer: Array(100).fill({}) });
    await assert.rejects(read(upstream, randomBlob(MIB).digest), {
      code: Code.UNAVAILABLE,
      message: /no bytes/,
    });
  });

  it('gives up on a server that accepts and stays silent', async () => {
    const sockets = [];
    const server = createServer((socket) => sockets.push(socket)).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const endpoint = { kind: 'tcp', host: '127.0.0.1', port: server.address().port, tls: false };
    const timeouts = { ...DEFAULT_TIMEOUTS, connectMs: 100, answerMs: 100 };
    const silent = openCluster({ prefix: 'silent', url: 'test', endpoint }, systemClock, timeouts);
    try {
      await assert.rejects(silent.instance('').capabilities(call()), {
        code: Code.UNAVAILABLE,
        message: /"silent"/,
      });
    } finally {
      silent.close();
      for (const socket of sockets) socket.destroy();
      server.close();
    }
  });
});
