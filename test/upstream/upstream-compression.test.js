import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { systemClock } from '#clientd/base/clock.js';
import { Code } from '#clientd/base/status-error.js';
import { re } from '#clientd/reapi/messages.js';
import { Capabilities } from '#clientd/reapi/methods.js';
import { openCluster } from '#clientd/upstream/open-cluster.js';
import { KnownCapabilities } from '#clientd/upstream/known-capabilities.js';
import { ReapiBlobs } from '#clientd/upstream/reapi-blobs.js';
import { RetryingBlobs } from '#clientd/upstream/retrying-blobs.js';
import { UpstreamCompression } from '#clientd/upstream/upstream-compression.js';
import { MIB, assertBytes, blobOf, call, chunked, read } from '../cache/rig.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';

/** Only the decision sees this. Nothing dials it. */
const FAR = { kind: 'tcp', host: 'cluster.invalid', port: 443, tls: true };
const textBlob = (sizeBytes) => blobOf(Buffer.from(randomBytes(sizeBytes / 2).toString('hex')));

describe('zstd to a cluster, which is another clientd', () => {
  let daemon, cluster, opened, channel;

  before(async () => (daemon = await startDaemon({ config: { mount: false } })));
  after(() => daemon?.close());
  beforeEach(async () => {
    cluster = await FaultyCluster.start(daemon.url);
    opened = openCluster(cluster.config(), systemClock);
    channel = opened.relay;
  });
  afterEach(() => {
    opened.close();
    cluster.close();
  });

  function blobsAt(endpoint) {
    const capabilities = (asCall) => channel.unary(Capabilities.getCapabilities, {}, asCall);
    const known = new KnownCapabilities(capabilities);
    const compression = new UpstreamCompression(endpoint, (asCall) => known.get(asCall));
    return new RetryingBlobs(new ReapiBlobs(channel, '', compression), systemClock);
  }
  const requests = (method) =>
    cluster.log.filter((entry) => entry.method === method).map((entry) => entry.request);
  const areCompressed = (method) =>
    requests(method).map(({ resourceName }) => resourceName.includes('/zstd/'));

  it('compresses streams and batches both ways', async () => {
    const [blobs, large, small] = [blobsAt(FAR), textBlob(MIB), textBlob(5000)];
    await blobs.write(large.digest, chunked(large.bytes), call());
    assert.deepEqual(await blobs.writeBatch([small], call()), [undefined]);
    assertBytes(await read({ blobs }, large.digest), large.bytes);
    assertBytes((await blobs.readBatch([small.digest], call()))[0], small.bytes);
    assert.deepEqual(areCompressed('write'), [true]);
    assert.equal(requests('batchUpdateBlobs')[0].requests[0].compressor, re.Compressor.Value.ZSTD);
    for (const { digest } of [large, small]) assert.ok(cluster.bytesServed(digest) < 0.7 * digest.sizeBytes);
    assert.equal(cluster.calls('getCapabilities'), 1);
  });

  it('sends plain bytes on this machine, and to a cluster that announces no zstd', async () => {
    cluster.inject('getCapabilities', {
      times: 1,
      rewrite: (all) => (all.cacheCapabilities.supportedCompressors = []),
    });
    for (const endpoint of [FAR, cluster.config().endpoint, { kind: 'unix', path: daemon.socketPath }]) {
      const { digest, bytes } = textBlob(1000);
      await blobsAt(endpoint).write(digest, chunked(bytes), call());
    }
    assert.deepEqual(areCompressed('write'), [false, false, false]);
  });

  it('resumes a download plain, and reports damage as DATA_LOSS', async () => {
    const [blobs, { digest, bytes }] = [blobsAt(FAR), textBlob(2 * MIB)];
    await blobs.write(digest, chunked(bytes), call());
    cluster.inject('read', { times: 1, code: Code.UNAVAILABLE, afterBytes: 600_000 });
    assertBytes(await read({ blobs }, digest), bytes);
    assert.deepEqual(areCompressed('read'), [true, false]);
    cluster.corrupt();
    await assert.rejects(read({ blobs }, digest), { code: Code.DATA_LOSS });
  });

  it('accepts each committed_size that servers give, and no other', async () => {
    const write = (committedSize) => {
      const { digest, bytes } = textBlob(1000);
      const send = async (method, stream, asCall) => {
        await channel.send(method, stream, asCall);
        return { committedSize };
      };
      const compression = new UpstreamCompression(FAR, () =>
        channel.unary(Capabilities.getCapabilities, {}, call()),
      );
      return new ReapiBlobs({ name: 'it', send }, '', compression).write(digest, chunked(bytes), call());
    };
    await write(1000);
    await write(-1);
    for (const size of [0, 7]) await assert.rejects(write(size), /committed \d bytes/);
  });
});
