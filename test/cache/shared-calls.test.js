import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { digestOf, noise } from '../fixtures/blobs.js';
import { requireTools } from '../fixtures/tools.js';

describe('callers with different credentials', () => {
  const cleanup = new Cleanup();
  const as = (token) => ({ headers: { authorization: token } });
  let upstream, cluster, client;
  before(async function () {
    requireTools(this, 'buildbox-casd');
    const casd = cleanup.add(await startCasd());
    upstream = cleanup.add(connect(casd.address));
    cluster = cleanup.add(await FaultyCluster.start(casd.url));
    const daemon = cleanup.add(
      await startDaemon({ config: { mount: false, clusters: { '': cluster.url } } }),
    );
    client = cleanup.add(connect(daemon.socketPath));
  });
  beforeEach(() => cluster.resetCounts());
  after(() => cleanup.run());

  it('share no batch', async () => {
    const tokens = Array.from({ length: 40 }, (_, n) => `token-${n % 2}`);
    const digests = tokens.map((_, n) => digestOf(`absent ${n}`));
    await Promise.all(digests.map((digest, n) => client.findMissing([digest], as(tokens[n]))));
    const sentAs = new Map();
    for (const { request, metadata } of cluster.log) {
      for (const { hash } of request.blobDigests ?? []) sentAs.set(hash, metadata.get('authorization')[0]);
    }
    assert.deepEqual(
      digests.map(({ hash }) => sentAs.get(hash)),
      tokens,
    );
  });

  it("go on with a shared download that another's token lost", async () => {
    const bytes = noise('shared', 1_000_000);
    const digest = await upstream.put(bytes);
    let refuse;
    const until = new Promise((resolve) => (refuse = resolve));
    cluster.inject('read', { times: 1, until, code: Code.UNAUTHENTICATED });
    const bad = assert.rejects(client.read(digest, as('bad-token')), { code: Code.UNAUTHENTICATED });
    while (cluster.calls('read') === 0) await client.findMissing([digestOf('wait')]);
    const good = client.read(digest, as('good-token'));
    // Sent later on the same connection, so the read has joined by the time that this is answered.
    await client.findMissing([digestOf('wait')]);
    refuse();
    await bad;
    assert.deepEqual(await good, bytes);
  });
});
