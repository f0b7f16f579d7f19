import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { ByteStream } from '#clientd/reapi/methods.js';
import { LogStreamService, PublishBuildEvent, RemoteAsset } from '#clientd/reapi/relayed-methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { startSideServices } from '../fixtures/side-services.js';
import { requireTools } from '../fixtures/tools.js';

const UNKNOWN_FIELD = Buffer.from([0xfa, 0x07, 2, 0x68, 0x69]);

describe('the relayed services', () => {
  const cleanup = new Cleanup();
  let a, b;
  const through = async (clusters) =>
    cleanup.add(connect(cleanup.add(await startDaemon({ config: { mount: false, clusters } })).socketPath));

  beforeEach(async () => {
    a = cleanup.add(await startSideServices());
    b = cleanup.add(await startSideServices({ logName: () => 'any/blobs/name' }));
  });
  afterEach(() => cleanup.run());

  it('send Remote Asset calls to the cluster of their instance, whole', async () => {
    const client = await through({ a: a.url, b: { url: b.url, readOnly: true } });
    for (const [name, method] of Object.entries(RemoteAsset)) {
      await client.unary(method, { instanceName: 'a/main', uris: ['urn:x'], $unknowns: [UNKNOWN_FIELD] });
      const { method: seen, request } = a.log.at(-1);
      assert.deepEqual([seen, request.instanceName, request.$unknowns], [name, 'main', [UNKNOWN_FIELD]]);
    }
    assert.equal(
      (await client.unary(RemoteAsset.fetchBlob, { instanceName: 'b', uris: ['urn:y'] })).uri,
      'urn:y',
    );
    await assert.rejects(client.unary(RemoteAsset.pushBlob, { instanceName: 'b' }), {
      code: Code.PERMISSION_DENIED,
    });
    await assert.rejects(client.unary(RemoteAsset.fetchBlob, { instanceName: 'local' }), {
      code: Code.UNIMPLEMENTED,
      message: /needs a cluster/,
    });
    assert.equal(b.log.length, 1);
  });

  it('push an asset to buildbox-casd and fetch it back', async function () {
    requireTools(this, 'buildbox-casd');
    const client = await through({ real: cleanup.add(await startCasd()).url });
    const digest = await client.put('an asset', { instance: 'real' });
    const asset = { instanceName: 'real', uris: ['urn:clientd:asset'] };
    await client.unary(RemoteAsset.pushBlob, { ...asset, blobDigest: digest.toMessage() });
    assert.equal(
      (await client.unary(RemoteAsset.fetchBlob, asset)).blobDigest.hash,
      digestOf('an asset').hash,
    );
  });

  for (const [prefix, upstreamName] of [
    ['a', 'main/logstreams/7'],
    ['b', 'any/blobs/name'],
  ]) {
    it(`let a reader follow a log named ${upstreamName} while it is written`, async () => {
      const client = await through({ a: a.url, b: b.url });
      const stream = await client.unary(LogStreamService.createLogStream, { parent: `${prefix}/main` });
      if (prefix === 'a') assert.equal(stream.name, 'a/main/logstreams/7');
      const tail = client.serverStream(ByteStream.read, { resourceName: stream.name });
      const resourceName = stream.writeResourceName;
      async function* requests() {
        yield { resourceName, data: Buffer.from('one') };
        assert.equal(`${(await tail.next()).value.data}`, 'one');
        assert.equal((await client.unary(ByteStream.queryWriteStatus, { resourceName })).committedSize, 3);
        yield { writeOffset: 3, data: Buffer.from('two'), finishWrite: true };
      }
      assert.equal((await client.clientStream(ByteStream.write, requests())).committedSize, 6);
      assert.equal(`${(await tail.next()).value.data}`, 'two');
      assert.ok((await tail.next()).done);
      const names = { a, b }[prefix].log.map(({ request }) => request.parent ?? request.resourceName);
      assert.deepEqual(new Set(names), new Set(['main', upstreamName, `${upstreamName}/token`, '']));
    });
  }

  describe('for build events', () => {
    const publish = (client, projectId) =>
      client.unary(PublishBuildEvent.publishLifecycleEvent, { projectId });
    const projects = (service) => service.log.map(({ request }) => request.projectId);
    const refused = (message) => ({ code: Code.FAILED_PRECONDITION, message });

    it('go by the instance name, and refuse to guess among several', async () => {
      const client = await through({ a: { url: b.url, bes: a.url }, b: { url: a.url, bes: b.url } });
      await publish(client, 'a/project');
      await publish(client, 'b');
      await assert.rejects(publish(client, ''), refused(/--bes_instance_name to one of "a", "b"/));
      assert.deepEqual([projects(a), projects(b)], [['project'], ['']]);
    });

    it("fall to the only service, unless they name another's cluster", async () => {
      const client = await through({ a: { url: a.url, bes: a.url }, b: b.url });
      await publish(client, '');
      await publish(client, 'my project');
      await assert.rejects(publish(client, 'b'), refused(/cluster "b" .* has no "bes" URL/));
      assert.deepEqual(projects(a), ['', 'my project']);
    });

    it('are refused when there is no service', async () => {
      await assert.rejects(publish(await through({ '': a.url }), ''), refused(/no cluster has a "bes" URL/));
    });
  });
});
