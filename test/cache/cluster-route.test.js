import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { decode, encode, pack, re, rpc, unpack } from '#clientd/reapi/messages.js';
import { EXISTENCE_MS, blobOf, call, collect, randomBlob, read, useCluster } from './rig.js';

describe('a route to a cluster', () => {
  const world = useCluster({ execution: true });
  const findMissing = (...digests) => world.route.blobs.findMissing(digests, call());

  describe('existence', () => {
    it('is cached across a restart until it expires, and absence never', async () => {
      const [present, absent] = [(await world.put(9)).digest, randomBlob(9).digest];
      assert.deepEqual(await findMissing(present, absent), [absent]);
      await world.restart();
      assert.deepEqual(await findMissing(present), []);
      assert.equal(world.cluster.calls(), 1);
      await findMissing(absent);
      assert.equal(world.cluster.calls(), 2);
      assert.equal(world.rig.cache.resolve('main/other').blobs.isKnownUpstream(present), false);
      world.rig.skewMs = EXISTENCE_MS;
      await findMissing(present);
      assert.equal(world.cluster.calls(), 3);
    });

    it('is cleared for good by NOT_FOUND', async () => {
      const { digest } = await world.put(9);
      await findMissing(digest);
      await world.casd.restart();
      await assert.rejects(read(world.route, digest, { offset: 0 }, call(20_000)), { code: Code.NOT_FOUND });
      await world.restart();
      assert.deepEqual(await findMissing(digest), [digest]);
    });
  });

  describe('action results', () => {
    const update = (route, action, exitCode) => {
      const fields = { actionDigest: action.toMessage(), actionResult: { exitCode } };
      const request = decode(re.UpdateActionResultRequest, encode(re.UpdateActionResultRequest, fields));
      return route.results.update(action, request, call());
    };
    const exitCodeOf = async (action) => (await world.route.results.get(action, call()))?.exitCode;

    it('are kept, replaced on update, and expire', async () => {
      const action = (await world.put(9)).digest;
      assert.equal(await exitCodeOf(action), undefined);
      await update(world.direct, action, 1);
      assert.equal(await exitCodeOf(action), 1);
      await world.restart();
      assert.equal(await exitCodeOf(action), 1);
      await update(world.route, action, 2);
      await update(world.direct, action, 3);
      assert.equal(await exitCodeOf(action), 2);
      assert.equal(world.cluster.calls('getActionResult'), 2);
      world.rig.skewMs = EXISTENCE_MS;
      assert.equal(await exitCodeOf(action), 3);
    });

    it('are kept after a read of a blob that never was', async () => {
      const action = (await world.put(9)).digest;
      await update(world.route, action, 1);
      await findMissing(action);
      await assert.rejects(read(world.route, randomBlob(9).digest), { code: Code.NOT_FOUND });
      assert.equal(await exitCodeOf(action), 1);
      assert.equal(world.cluster.calls('getActionResult'), 0);
      assert.equal(world.route.blobs.isKnownUpstream(action), true);
    });

    it('are no miss when a cluster that is there fails the look-up', async () => {
      world.cluster.inject('getActionResult', { code: Code.UNAVAILABLE });
      await assert.rejects(exitCodeOf(randomBlob(9).digest), { code: Code.UNAVAILABLE, message: /"main"/ });
    });
  });

  it('announces versions that Bazel 7 accepts, and only what it carries', async () => {
    const { BROTLI } = re.Compressor.Value;
    const rewrite = (answer) => (answer.cacheCapabilities.supportedCompressors = [BROTLI]);
    world.cluster.inject('getCapabilities', { rewrite });
    const capabilities = await world.route.capabilities(call());
    assert.deepEqual(capabilities.lowApiVersion, { major: 2, minor: 0 });
    assert.equal(capabilities.executionCapabilities.execEnabled, true);
    assert.equal(capabilities.cacheCapabilities.actionCacheUpdateCapabilities.updateEnabled, true);
    assert.ok(!capabilities.cacheCapabilities.supportedCompressors?.includes(BROTLI));
  });

  describe('execution', () => {
    async function execute() {
      const command = blobOf(
        encode(re.Command, { arguments: ['/bin/sh', '-c', `exit 7 # ${Math.random()}`] }),
      );
      const root = blobOf(Buffer.alloc(0));
      const action = blobOf(
        encode(re.Action, {
          commandDigest: command.digest.toMessage(),
          inputRootDigest: root.digest.toMessage(),
        }),
      );
      await world.route.blobs.writeBatch([command, action], call());
      const fields = { instanceName: 'main', actionDigest: action.digest.toMessage() };
      const request = decode(re.ExecuteRequest, encode(re.ExecuteRequest, fields));
      return collect(world.route.execute(action.digest, request, call()));
    }

    it('runs an action, under a name that leads back to the cluster after a restart', async () => {
      let ownName;
      world.cluster.inject('execute', { rewrite: ({ name }) => (ownName = name) });
      const last = (await execute()).at(-1);
      assert.equal(unpack(re.ExecuteResponse, last.response).result.exitCode, 7);
      await world.restart();
      world.cluster.inject('waitExecution', { code: Code.ABORTED });
      const { operations, upstreamName } = world.rig.cache.operationsOf(last.name);
      await assert.rejects(collect(operations.watch({ name: upstreamName }, call())), { code: Code.ABORTED });
      assert.equal(world.cluster.log.at(-1).request.name, ownName);
      assert.throws(() => world.rig.cache.operationsOf(ownName), { code: Code.NOT_FOUND });
    });

    for (const place of ['status', 'response']) {
      it(`forgets a blob that the ${place} reports as MISSING`, async () => {
        const { digest } = await world.put(9);
        await findMissing(digest);
        const violations = ['blobs/junk', `blobs/${digest}`].map((subject) => ({ type: 'MISSING', subject }));
        const status = {
          code: Code.FAILED_PRECONDITION,
          details: [pack(rpc.PreconditionFailure, { violations })],
        };
        const rewrite = (operation) => (operation.response = pack(re.ExecuteResponse, { status }));
        world.cluster.inject('execute', place === 'status' ? status : { rewrite });
        const { details } = await execute().then(
          (operations) => unpack(re.ExecuteResponse, operations.at(-1).response).status,
          (error) => error,
        );
        assert.deepEqual(
          details.map((detail) => ({ ...detail })),
          status.details,
        );
        assert.equal(world.route.blobs.isKnownUpstream(digest), false);
      });
    }
  });
});
