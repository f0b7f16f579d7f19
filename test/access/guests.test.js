import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import grpc from '@grpc/grpc-js';
import { hashSync } from 'bcryptjs';
import { Code } from '#clientd/base/status-error.js';
import { Admin } from '#clientd/reapi/admin-methods.js';
import {
  ActionCache,
  ByteStream,
  Capabilities,
  ContentAddressableStorage as Cas,
  Execution,
} from '#clientd/reapi/methods.js';
import { RemoteAsset } from '#clientd/reapi/relayed-methods.js';
import { digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { TestAuthority } from '../fixtures/tls.js';

const as = (login, instance) => ({
  instance,
  headers: { authorization: `Basic ${Buffer.from(login).toString('base64')}` },
});
const DENIED = { code: Code.PERMISSION_DENIED };
const TEAM = 'local/team';
const PRIVATE = { instance: 'local/private' };

describe('guests over gRPC', () => {
  const cleanup = new Cleanup();
  const ann = as('ann:a', TEAM);
  let owner, guest, cluster, dial, authority;

  before(async () => {
    const htpasswd = join(temporaryDirectory('users'), 'users');
    writeFileSync(htpasswd, `ann:${hashSync('a', 4)}\nbob:${hashSync('b', 4)}\n`);
    authority = new TestAuthority();
    const { certFile: cert, keyFile: key } = authority.issue('server');
    const upstream = cleanup.add(await startDaemon({ config: { mount: false } }));
    cluster = cleanup.add(await FaultyCluster.start(upstream.url));
    const { url } = cluster;
    const clusters = {
      closed: url,
      open: { url, shared: true },
      keyed: { url, shared: true, headers: { authorization: 'Bearer configured' } },
      overlay: { url, shared: true, readOnly: true },
      queued: { url, shared: true, uploads: 'background' },
    };
    const tls = { cert, key, clientCa: authority.caFile };
    const sharing = { namespaces: [TEAM, 'local/other'], htpasswd, tls, readOnlyUsers: ['bob'] };
    const daemon = cleanup.add(
      await startDaemon({ config: { mount: false, grpc: { listen: 0 }, clusters, sharing } }),
    );
    const [, port] = /TCP +grpcs:.*:(\d+)/.exec(daemon.child.stdout);
    dial = (...files) => {
      const credentials = grpc.credentials.createSsl(
        ...[authority.caFile, ...files].map((file) => readFileSync(file)),
      );
      return cleanup.add(
        connect(`127.0.0.1:${port}`, { 'grpc.ssl_target_name_override': 'localhost' }, credentials),
      );
    };
    owner = cleanup.add(connect(daemon.socketPath));
    guest = dial();
  });
  after(() => cleanup.run());

  const putResult = (client, name, output, options) => {
    const actionResult = { outputFiles: [{ path: 'out', digest: output.toMessage() }] };
    const request = {
      instanceName: options.instance,
      actionDigest: digestOf(name).toMessage(),
      actionResult,
    };
    return client.unary(ActionCache.updateActionResult, request, options);
  };
  const getResult = (client, name, options) => {
    const request = {
      instanceName: options.instance,
      actionDigest: digestOf(name).toMessage(),
      inlineOutputFiles: ['out'],
    };
    return client.unary(ActionCache.getActionResult, request, options);
  };

  /** The answers to every call that names a blob without having its bytes. */
  async function probe(digest, options) {
    const { instance: instanceName } = options;
    const message = digest.toMessage();
    const resourceName = `${instanceName}/uploads/u/blobs/${digest}`;
    const wrong = Buffer.alloc(digest.sizeBytes);
    const calls = [
      () => guest.findMissing([digest], options).then((missing) => missing.length),
      () => guest.read(digest, options),
      () => guest.unary(Cas.batchReadBlobs, { instanceName, digests: [message] }, options),
      () => guest.collect(Cas.getTree, { instanceName, rootDigest: message }, options),
      () => guest.unary(Cas.splitBlob, { instanceName, blobDigest: message }, options),
      () =>
        guest.unary(Cas.spliceBlob, { instanceName, blobDigest: message, chunkDigests: [message] }, options),
      () => guest.unary(ByteStream.queryWriteStatus, { resourceName }, options),
      () =>
        guest.clientStream(
          ByteStream.write,
          [{ resourceName, writeOffset: 1, data: wrong.subarray(0, 1) }],
          options,
        ),
      () => guest.put(wrong, { ...options, digest }),
      () =>
        guest.unary(
          Cas.batchUpdateBlobs,
          { instanceName, requests: [{ digest: message, data: wrong }] },
          options,
        ),
      () => putResult(guest, 'probe', digest, options),
      () => getResult(guest, 'probe', options),
      () => guest.read(digest, options),
    ];
    const answers = [];
    for (const call of calls)
      answers.push(await call().then(JSON.stringify, (error) => `${error.code} ${error.message}`));
    return answers;
  }

  for (const instance of [TEAM, 'open', 'overlay', 'queued']) {
    it(`answers on ${instance} as if a private blob were not there`, async () => {
      const options = as('ann:a', instance);
      for (const bytes of [noise(instance, 100), noise(instance, 2_500_000)]) {
        const digest = digestOf(bytes);
        const without = await probe(digest, options);
        await owner.put(bytes, PRIVATE);
        assert.deepEqual(await probe(digest, options), without);
        await guest.put(bytes, options);
        assert.ok(bytes.equals(await guest.read(digest, options)));
      }
    });
  }

  it('gives a tree only on the route that has it', async () => {
    const { root } = await putFolder(owner, { a: { b: 'deep' } }, { instance: TEAM });
    const getTree = (instanceName) =>
      guest.collect(Cas.getTree, { instanceName, rootDigest: root.toMessage() }, ann);
    assert.equal((await getTree(TEAM))[0].directories.length, 2);
    await assert.rejects(getTree('local/other'), { code: Code.NOT_FOUND });
  });

  it('shares what the owner uploads or records there, though the store had it', async () => {
    const large = noise('twice', 2_500_000);
    await owner.put(large, PRIVATE);
    assert.deepEqual(await guest.findMissing([await owner.put(large, { instance: TEAM })], ann), []);
    await putResult(owner, 'built', await owner.put('output', PRIVATE), { instance: TEAM });
    assert.equal(String((await getResult(guest, 'built', ann)).outputFiles[0].contents), 'output');
  });

  it('lets a read-only user read, and a wrong password do nothing', async () => {
    const bob = as('bob:b', TEAM);
    const digest = await guest.put('from ann', ann);
    await putResult(guest, 'by ann', digest, ann);
    assert.equal(String((await getResult(guest, 'by ann', bob)).outputFiles[0].contents), 'from ann');
    await assert.rejects(guest.put('from bob', bob), DENIED);
    await assert.rejects(putResult(guest, 'by bob', digest, bob), DENIED);
    const { cacheCapabilities, executionCapabilities } = await guest.unary(
      Capabilities.getCapabilities,
      { instanceName: TEAM },
      bob,
    );
    assert.ok(!cacheCapabilities.actionCacheUpdateCapabilities.updateEnabled && !executionCapabilities);
    await assert.rejects(guest.read(digest, as('ann:b', TEAM)), { code: Code.UNAUTHENTICATED });
  });

  it('takes a client certificate in place of a password', async () => {
    const { keyFile, certFile } = authority.issue('ci');
    const client = dial(keyFile, certFile);
    await client.put('from ci', { instance: TEAM });
    await assert.rejects(client.put('from ci', PRIVATE), DENIED);
    await guest.put('from the owner, over TLS', PRIVATE);
  });

  it('keeps guests from other routes and services', async () => {
    for (const instance of ['', 'local', 'local/team/x', 'closed', 'unknown']) {
      await assert.rejects(guest.put('x', as('ann:a', instance)), { ...DENIED, message: /is not shared$/ });
    }
    const paths = [
      Execution.execute.path,
      Execution.waitExecution.path,
      RemoteAsset.fetchBlob.path,
      '/bazel_output_service.BazelOutputService/Clean',
      Admin.getStatus.path,
    ];
    for (const path of paths) {
      await assert.rejects(guest.unary({ ...Capabilities.getCapabilities, path }, {}, ann), DENIED);
    }
  });

  it("sends a cluster the config's credentials, and neither a guest's nor remembered ones", async () => {
    const sentFor = async (instance) => {
      await owner.findMissing([digestOf('a')], { instance, headers: { authorization: 'Bearer owner' } });
      cluster.resetCounts();
      const options = as('ann:a', instance);
      options.headers['x-buildbuddy-api-key'] = 'guest';
      await guest.findMissing([digestOf('b')], options);
      const calls = cluster.log.filter(({ method }) => method === 'findMissingBlobs');
      assert.ok(calls.length > 0);
      return calls.flatMap(({ metadata }) => [
        ...metadata.get('authorization'),
        ...metadata.get('x-buildbuddy-api-key'),
      ]);
    };
    assert.deepEqual(await sentFor('open'), []);
    assert.deepEqual(await sentFor('keyed'), ['Bearer configured']);
  });
});
