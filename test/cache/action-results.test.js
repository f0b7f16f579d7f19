import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { encode, pack, re, rpc } from '#clientd/reapi/messages.js';
import { MIB, assertBytes, blobOf, call, chunked, collect, randomBlob, read, useCluster } from './rig.js';

const ref = ({ digest }) => digest.toMessage();

describe('action results', () => {
  const world = useCluster({ execution: true });
  let action;
  beforeEach(() => (action = randomBlob(9).digest));
  const update = (actionResult, route = world.route) =>
    route.results.update(action, { actionDigest: action.toMessage(), actionResult }, call());
  const get = (hints, route = world.route) => route.results.get(action, call(), hints);
  /** As a server that does not check its hits. */
  const serve = (answer) => world.cluster.inject('getActionResult', { answer });

  for (const lost of ['file', 'stdout', 'tree', 'inTree', 'root', 'inRoot']) {
    it(`of a cluster miss until it has the blob "${lost}"`, async () => {
      const blobs = Object.fromEntries(
        ['file', 'stdout', 'inTree', 'inRoot'].map((name) => [name, randomBlob(9)]),
      );
      const holding = (name) => ({ files: [{ name, digest: ref(blobs[name]) }] });
      blobs.tree = blobOf(encode(re.Tree, { root: holding('inTree') }));
      blobs.root = blobOf(encode(re.Directory, holding('inRoot')));
      serve({
        outputFiles: [{ path: 'f', digest: ref(blobs.file) }],
        outputDirectories: [{ treeDigest: ref(blobs.tree) }, { rootDirectoryDigest: ref(blobs.root) }],
        stdoutDigest: ref(blobs.stdout),
      });
      await world.direct.blobs.writeBatch(
        Object.values(blobs).filter((blob) => blob !== blobs[lost]),
        call(),
      );
      assert.equal(await get(), undefined);
      await world.direct.blobs.writeBatch([blobs[lost]], call());
      world.cluster.resetCounts();
      assert.ok(await get());
      assert.equal(world.cluster.calls('findMissingBlobs'), 1);
      world.cluster.resetCounts();
      assert.ok(await get());
      assert.equal(world.cluster.calls(), 0);
    });
  }

  it('hit once a lost blob is put back', async () => {
    const blob = await world.put(MIB);
    await read(world.route, blob.digest);
    await world.casd.restart();
    await world.route.blobs.reportLoss();
    serve({ stdoutDigest: ref(blob) });
    assert.ok(await world.route.results.get(action, call(20_000)));
    assertBytes(await read(world.direct, blob.digest, undefined, call(20_000)), blob.bytes);
  });

  it('are updated again once a MISSING blob is put back', async () => {
    const blob = randomBlob(9);
    await world.route.blobs.writeBatch([blob], call());
    const violations = [{ type: 'MISSING', subject: `blobs/${blob.digest}` }];
    const details = [pack(rpc.PreconditionFailure, { violations })];
    world.cluster.inject('updateActionResult', { code: Code.FAILED_PRECONDITION, details, times: 1 });
    world.cluster.inject('findMissingBlobs', { answer: { missingBlobDigests: [ref(blob)] }, times: 1 });
    await update({ stdoutDigest: ref(blob) });
    assert.equal(world.cluster.calls('batchUpdateBlobs'), 2);
  });

  for (const name of ['local', 'main']) {
    it(`on "${name}" are stored without inlined bytes, and inline what is asked for and fits`, async () => {
      const route = world.rig.cache.resolve(name);
      const [out, err, a, b, c] = [9, 9, 2 * MIB, 2 * MIB, 9].map(randomBlob);
      const outputFiles = Object.entries({ a, b, c }).map(([path, { bytes }]) => ({ path, contents: bytes }));
      await update({ stdoutRaw: out.bytes, stderrRaw: err.bytes, outputFiles }, route);
      assertBytes(await read(name === 'main' ? world.direct : route, b.digest), b.bytes);
      const sizes = ({ stdoutRaw, stderrRaw, outputFiles }) =>
        [stdoutRaw, stderrRaw, ...outputFiles.map((file) => file.contents)].map((bytes) => bytes.length);
      const inlined = await get({ inlineStdout: true, inlineOutputFiles: ['a', 'b', 'c'] }, route);
      assert.deepEqual(sizes(inlined), [9, 0, 2 * MIB, 0, 9]);
      assertBytes(inlined.stdoutRaw, out.bytes);
      const plain = await get({}, route);
      assert.deepEqual(sizes(plain), [0, 0, 0, 0, 0]);
      assert.equal(plain.stderrDigest.hash, err.digest.hash);
      assert.ok(plain.executionMetadata);
      await assert.rejects(update({ stdoutRaw: out.bytes, stdoutDigest: ref(err) }, route), {
        code: Code.INVALID_ARGUMENT,
      });
    });
  }

  it('of a readOnly cluster lie under those built here, and nothing is written to it', async () => {
    const restart = () => world.restart({ clusters: [{ ...world.cluster.config('main'), readOnly: true }] });
    await restart();
    const [theirs, small, large] = [await world.put(9), randomBlob(9), randomBlob(MIB)];
    serve({ exitCode: 1, stdoutDigest: ref(theirs) });
    assert.equal((await get()).exitCode, 1);
    await world.route.blobs.write(large.digest, chunked(large.bytes), call());
    const outputFiles = [theirs, large].map((blob, index) => ({ path: `f${index}`, digest: ref(blob) }));
    await update({ exitCode: 2, stdoutRaw: small.bytes, outputFiles });
    await restart();
    assert.equal((await get()).exitCode, 2);
    assert.equal(await get({}, world.rig.cache.resolve('local')), undefined);
    assert.deepEqual(await world.route.blobs.findMissing([small.digest, theirs.digest, action], call()), [
      action,
    ]);
    assert.equal(world.route.blobs.isKnownUpstream(large.digest), false);
    assert.deepEqual(await world.route.blobs.repair([large.digest], call()), []);
    await assert.rejects(collect(world.route.execute(action, {}, call())), {
      message: /"main".* is readOnly/,
    });
    const rewrite = (answer) => (answer.cacheCapabilities.actionCacheUpdateCapabilities = {});
    world.cluster.inject('getCapabilities', { rewrite });
    const { cacheCapabilities } = await world.route.capabilities(call());
    assert.equal(cacheCapabilities.actionCacheUpdateCapabilities.updateEnabled, true);
    assert.deepEqual(
      world.cluster.log.filter(({ method }) => /write|update|execute/i.test(method)),
      [],
    );
  });
});
