import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { Capabilities } from '#clientd/reapi/methods.js';
import { blobName, digestOf, noise } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startConnectProxy } from '../fixtures/connect-proxy.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { startTlsFront } from '../fixtures/tls.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';

describe('credentials, through the daemon to two clusters', () => {
  const cleanup = new Cleanup();
  const [tokenA, tokenB, badToken, password] = [1, 2, 3, 4].map(() => randomBytes(16).toString('hex'));
  const as = (token) => ({ instance: 'a', headers: { authorization: `Bearer ${token}` } });
  const cat = (prefix, digest) => daemon.shell(`cat "$MOUNT/cas/${prefix}/blobs/file/${blobName(digest)}"`);
  const valuesSeen = (cluster, name) => new Set(cluster.log.map(({ metadata }) => metadata.get(name)[0]));
  let a, b, upstream, daemon, client;

  before(async function () {
    requireFuse(this);
    requireTools(this, 'buildbox-casd');
    const casd = cleanup.add(await startCasd());
    upstream = cleanup.add(connect(casd.address));
    a = cleanup.add(await FaultyCluster.start(casd.url));
    b = cleanup.add(await FaultyCluster.start(casd.url));
    const front = cleanup.add(await startTlsFront(a.url, { requireClientCertificate: true }));
    const proxy = cleanup.add(await startConnectProxy({ login: `me:${password}` }));
    const credentialHelper = join(temporaryDirectory('helper'), 'helper');
    const answer = JSON.stringify({ headers: { 'x-buildbuddy-api-key': [tokenB] } });
    writeFileSync(credentialHelper, `#!/bin/sh\necho '${answer}'\necho ${tokenB} >&2`, { mode: 0o700 });
    const clusters = {
      a: { url: 'grpcs://cas.test:' + front.port, tls: { ...front.tls, serverName: 'localhost' } },
      b: { url: b.url, credentialHelper },
    };
    const env = { https_proxy: `http://me:${password}@127.0.0.1:${proxy.port}` };
    daemon = cleanup.add(await startDaemon({ config: { clusters, log: { level: 'trace' } }, env }));
    client = cleanup.add(connect(daemon.socketPath));
  });
  afterEach(() => a?.heal());
  after(() => cleanup.run());

  it('gives each cluster its own token, on the calls of the mount too', async () => {
    const big = noise('credentials', 3_000_000);
    assert.deepEqual(await client.read(await upstream.put(big), as(tokenA)), big);
    await client.put('for b', { instance: 'b' });
    for (const prefix of ['a', 'b']) assert.equal(await cat(prefix, await upstream.put(prefix)), prefix);
    assert.deepEqual(valuesSeen(a, 'authorization'), new Set([`Bearer ${tokenA}`]));
    assert.deepEqual(valuesSeen(b, 'x-buildbuddy-api-key'), new Set([tokenB]));
    assert.deepEqual(valuesSeen(a, 'x-buildbuddy-api-key'), new Set([undefined]));
    assert.deepEqual(valuesSeen(b, 'authorization'), new Set([undefined]));
  });

  it('keeps an accepted token over those that only asked for capabilities', async () => {
    await client.findMissing([digestOf('absent')], as(tokenA));
    for (let n = 0; n < 6; n++)
      await client.unary(Capabilities.getCapabilities, { instanceName: 'a' }, as(badToken + n));
    a.resetCounts();
    await cat('a', await upstream.put('still readable'));
    assert.deepEqual(valuesSeen(a, 'authorization'), new Set([`Bearer ${tokenA}`]));
  });

  it('fails a refused read of the mount at once, and leaves no token in its log or files', async () => {
    await client.findMissing([digestOf('absent')], as(tokenA));
    const status = { code: Code.PERMISSION_DENIED, message: `not for ${tokenA}` };
    a.inject('batchReadBlobs', { rewrite: ({ responses }) => (responses[0].status = status) });
    await assert.rejects(cat('a', await upstream.put('denied')), /Input\/output error/);
    b.inject('batchReadBlobs', { code: Code.UNAUTHENTICATED, message: `${tokenB} is too old` });
    await assert.rejects(cat('b', await upstream.put('refused')), /Input\/output error/);
    a.inject('findMissingBlobs', { code: Code.INTERNAL, message: `choked on ${badToken}` });
    await assert.rejects(client.findMissing([digestOf('x')], as(badToken)), /choked on \[redacted\]/);

    await daemon.stop();
    const { stdout, stderr } = daemon.child;
    assert.match(stderr, /not for \[redacted\]/);
    assert.match(stderr, /\[redacted\] is too old; .*log in again/);
    const files = readdirSync(daemon.home, { recursive: true, withFileTypes: true }).filter((file) =>
      file.isFile(),
    );
    assert.ok(files.length > 2);
    const texts = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name)));
    for (const secret of [tokenA, tokenB, badToken, password, btoa(`me:${password}`)])
      assert.ok([stdout, stderr, ...texts].every((text) => !text.includes(secret)));
  });
});
