import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import grpc from '@grpc/grpc-js';
import { Code } from '#clientd/base/status-error.js';
import { ContentAddressableStorage } from '#clientd/reapi/methods.js';
import { assertBytes, blobOf, read, useCluster } from '../cache/rig.js';
import { startDaemon } from '../fixtures/daemon.js';

describe('clientd flush', () => {
  const world = useCluster();
  let daemon;
  const clientd = (...args) =>
    daemon.run(daemon.node, [join(daemon.project, 'dist/cli/main.js'), ...args], { check: false });
  afterEach(() => daemon?.close());

  function upload({ digest, bytes }, token) {
    const client = new grpc.Client(daemon.url, grpc.credentials.createInsecure());
    const { path, requestSerialize, responseDeserialize } = ContentAddressableStorage.batchUpdateBlobs;
    const metadata = new grpc.Metadata();
    metadata.set('authorization', token);
    const request = { requests: [{ digest: digest.toMessage(), data: bytes }] };
    return new Promise((resolve, reject) => {
      const done = (error) => (error ? reject(error) : resolve());
      client.makeUnaryRequest(path, requestSerialize, responseDeserialize, request, metadata, done);
    }).finally(() => client.close());
  }

  it('fails while an upload waits, and delivers it after kill -9, with no token on the disk', async () => {
    const clusters = { '': { url: world.cluster.url, uploads: 'background' } };
    daemon = await startDaemon({ config: { mount: false, clusters } });
    world.cluster.inject('findMissingBlobs', { code: Code.UNAUTHENTICATED });
    const blob = blobOf(randomBytes(100_000));
    const token = randomBytes(16).toString('hex');
    await upload(blob, token);
    await daemon.kill();
    const files = readdirSync(daemon.home, { recursive: true, withFileTypes: true }).filter((entry) =>
      entry.isFile(),
    );
    for (const { parentPath, name } of files)
      assert.ok(!readFileSync(join(parentPath, name)).includes(token), name);

    await daemon.start();
    const stuck = await clientd('flush', '--stall-timeout', '1s');
    assert.equal(stuck.code, 1);
    assert.match(stuck.stderr, /still queued for the default cluster .*1 upload .*no credentials/);
    assert.match(
      (await clientd('status')).stdout,
      /Uploads +\(default\): 1 upload \(97.7 KiB\) queued; waiting/,
    );

    world.cluster.heal();
    const { code, stdout } = await clientd('flush', '--json');
    assert.equal(code, 0);
    assert.equal(JSON.parse(stdout).queues[0].waiting, 0);
    assertBytes(await read(world.direct, blob.digest), blob.bytes);
  });
});
