import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache, Capabilities, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { BURST_CALLS } from './connection-cases.js';
import { KIB, MIB, assertBytes, eventually, rejectsWith } from './target.js';

const REQUEST_METADATA = 'build.bazel.remote.execution.v2.requestmetadata-bin';
const RESOURCE_NAME = 'build.bazel.remote.execution.v2.resource-name';

export function clusterCases(target) {
  const instance = 'watched';
  const unary = (method, fields, options) =>
    target.unary(method, { instanceName: instance, ...fields }, options);

  describe('the cluster', () => {
    beforeEach(() => target.watcher.resetCounts());
    afterEach(() => target.watcher.heal());

    it('is not asked again about blobs that it has', async () => {
      const digests = [await target.seed(target.fresh(100)), await target.seed(target.fresh(MIB))];
      assert.deepEqual(await target.findMissing(digests, { instance }), []);
      assert.equal(target.watcher.calls('findMissingBlobs'), 1);
      digests.push(await target.put(target.fresh(100), { instance }));
      target.watcher.resetCounts();
      assert.deepEqual(await target.findMissing(digests, { instance }), []);
      assert.equal(target.watcher.calls(), 0);
    });

    it('is not taken to have a blob because there is a local copy', async () => {
      const bytes = target.fresh(100 * KIB);
      const digest = await target.put(bytes, { instance: 'local' });
      assert.deepEqual(await target.findMissing([digest]), [String(digest)]);
      assert.equal((await target.writeStatus(target.uploadName(digest))).complete, false);
      await target.put(bytes);
      await target.assertStored(digest, bytes);
    });

    it('sends a cold blob once for 100 readers', async () => {
      const bytes = target.fresh(512 * KIB);
      const digest = await target.seed(bytes);
      const copies = await Promise.all(Array.from({ length: 100 }, () => target.read(digest, { instance })));
      for (const copy of copies) assertBytes(copy, bytes);
      assert.equal(target.watcher.downloads(digest), 1);
      assert.equal(target.watcher.bytesServed(digest), bytes.length);
    });

    it('gets the request metadata, and no resource name with our prefix', async () => {
      const digest = await target.seed(target.fresh(2 * MIB));
      const metadata = encode(re.RequestMetadata, { toolInvocationId: 'a build' });
      const headers = { [REQUEST_METADATA]: metadata, [RESOURCE_NAME]: `${instance}/blobs/${digest}` };
      await target.read(digest, { instance, headers });
      const seen = target.watcher.log.find(({ method }) => method === 'read');
      assert.deepEqual(seen.metadata.get(REQUEST_METADATA), [metadata]);
      assert.equal(seen.request.resourceName, `blobs/${digest}`);
      assert.equal(seen.metadata.get(RESOURCE_NAME)[0] ?? `blobs/${digest}`, `blobs/${digest}`);
    });

    it('is reached again after a burst of cancels, while the calls that it got still hang', async () => {
      let release;
      const until = new Promise((resolve) => (release = resolve));
      target.watcher.inject('getActionResult', { until });
      const client = target.connect();
      const cancels = Array.from({ length: BURST_CALLS }, () => new AbortController());
      const requestOf = (index) => ({
        instanceName: instance,
        actionDigest: digestOf(`action ${index}`).toMessage(),
      });
      const calls = cancels.map(({ signal }, index) =>
        client.unary(ActionCache.getActionResult, requestOf(index), { signal }),
      );
      const ended = Promise.allSettled(calls);
      try {
        await client.unary(Capabilities.getCapabilities, { instanceName: 'local' });
        await eventually(() => assert.ok(target.watcher.calls('getActionResult') > 0));
        for (const cancel of cancels) cancel.abort();
        await ended;
        target.watcher.heal();
        // A call that the daemon did not give up would keep its place in the bound on calls in flight.
        const retry = () => client.unary(ActionCache.getActionResult, requestOf(0), { timeoutMs: 5000 });
        await eventually(() => rejectsWith(retry(), 'NOT_FOUND'));
      } finally {
        release();
      }
    });

    it('is UNAVAILABLE by name in every read while it is down, takes writes, and serves when it is back', async () => {
      const held = target.fresh(100);
      await target.put(held, { instance });
      const small = await target.seed(target.fresh(100));
      const large = target.fresh(2 * MIB);
      const digest = await target.seed(large);
      const message = small.toMessage();
      const data = target.fresh(100);
      /** A batch may fail whole or blob by blob. */
      const firstOf = async (batch) => {
        const { status } = (await batch).responses[0];
        if (status.code !== Code.OK) throw Object.assign(new Error(status.message), { code: status.code });
      };

      target.watcher.goDown();
      try {
        const calls = [
          target.read(small, { instance }),
          target.read(digest, { instance }),
          firstOf(unary(Cas.batchReadBlobs, { digests: [message] })),
          target.collect(Cas.getTree, { instanceName: instance, rootDigest: message }),
        ];
        const [missing] = await Promise.all([
          target.findMissing([small], { instance }),
          ...calls.map((call) => rejectsWith(call, 'UNAVAILABLE', /watched/)),
          rejectsWith(unary(ActionCache.getActionResult, { actionDigest: message }), 'NOT_FOUND'),
          target.put(target.fresh(100), { instance }),
          target.put(target.fresh(2 * MIB), { instance }),
          firstOf(unary(Cas.batchUpdateBlobs, { requests: [{ digest: digestOf(data).toMessage(), data }] })),
          unary(ActionCache.updateActionResult, {
            actionDigest: digestOf(held).toMessage(),
            actionResult: {},
          }),
        ]);
        assert.deepEqual(missing.map(String), [String(small)]);
        assertBytes(await target.read(digestOf(held), { instance }), held);
      } finally {
        await target.watcher.comeBack();
      }
      assertBytes(await eventually(() => target.read(digest, { instance })), large);
    });
  });
}
