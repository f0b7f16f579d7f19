import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { decode, encode, re } from '#clientd/reapi/messages.js';
import { MIB, Rig, assertBytes, blobOf, call, chunked, randomBlob, read } from './rig.js';

describe('a local route', () => {
  let rig;
  beforeEach(async () => (rig = await new Rig().start()));
  afterEach(() => rig.close());
  const route = (name = 'local') => rig.cache.resolve(name);
  const update = (action, actionResult) => route().results.update(action, { actionResult }, call());
  const get = (action, name) => route(name).results.get(action, call());
  const ofSize = (sizeBytes) => ({ executionMetadata: { worker: 'w'.repeat(sizeBytes) } });

  it('shares blobs with the other namespaces, but not results', async () => {
    const { digest, bytes } = randomBlob(MIB);
    await assert.rejects(read(route(), digest), { code: Code.NOT_FOUND });
    await route().blobs.write(digest, chunked(bytes), call());
    await update(digest, { exitCode: 1 });
    assert.equal((await get(digest)).exitCode, 1);
    for (const name of ['', 'local/a']) {
      assertBytes(await read(route(name), digest), bytes);
      assert.equal(await get(digest, name), undefined);
    }
  });

  it('keeps a result whole across a restart', async () => {
    const unknownField = Buffer.from([0xf8, 0x06, 0x2a]);
    const bytes = Buffer.concat([
      encode(re.ActionResult, { exitCode: 3, executionMetadata: {} }),
      unknownField,
    ]);
    const action = randomBlob(9).digest;
    await update(action, decode(re.ActionResult, bytes));
    await rig.start();
    assert.deepEqual(encode(re.ActionResult, await get(action)), bytes);
  });

  for (const lost of ['file', 'stdout', 'stderr', 'tree', 'inTree', 'root', 'child', 'inChild']) {
    it(`misses until the blob "${lost}" is there`, async () => {
      const blobs = Object.fromEntries(
        ['file', 'stdout', 'stderr', 'inTree', 'inChild'].map((name) => [name, randomBlob(9)]),
      );
      const ref = (name) => blobs[name].digest.toMessage();
      const holding = (name) => ({ files: [{ name, digest: ref(name) }] });
      const above = (digest) => ({ directories: [{ name: 'sub', digest }] });
      const nested = blobOf(encode(re.Directory, holding('inTree'))).digest.toMessage();
      blobs.tree = blobOf(encode(re.Tree, { root: above(nested), children: [holding('inTree')] }));
      blobs.child = blobOf(encode(re.Directory, holding('inChild')));
      blobs.root = blobOf(encode(re.Directory, above(ref('child'))));
      const action = randomBlob(9).digest;
      await update(action, {
        outputFiles: [{ path: 'f', digest: ref('file') }],
        outputDirectories: [
          { path: 't', treeDigest: ref('tree') },
          { path: 'r', rootDirectoryDigest: ref('root') },
        ],
        stdoutDigest: ref('stdout'),
        stderrDigest: ref('stderr'),
      });
      await route().blobs.writeBatch(
        Object.values(blobs).filter((blob) => blob !== blobs[lost]),
        call(),
      );
      assert.equal(await get(action), undefined);
      await route().blobs.writeBatch([blobs[lost]], call());
      assert.equal((await get(action)).outputFiles.length, 1);
    });
  }

  it('refuses a result that is malformed or too large', async () => {
    await rig.start({ maxSizeBytes: 4 * MIB });
    const action = randomBlob(9).digest;
    await assert.rejects(update(action, { stdoutDigest: { hash: 'xyz' } }), { code: Code.INVALID_ARGUMENT });
    await assert.rejects(update(action, ofSize(MIB)), { code: Code.RESOURCE_EXHAUSTED });
    assert.equal(await get(action), undefined);
  });

  it('evicts the results that go unused', async () => {
    await rig.start({ maxSizeBytes: 4 * MIB });
    const actions = Array.from({ length: 40 }, () => randomBlob(9).digest);
    for (const action of actions) {
      await update(action, ofSize(10_000));
      rig.skewMs += 61_000;
      assert.ok(await get(actions[0]));
    }
    assert.equal(await get(actions[1]), undefined);
    assert.ok(await get(actions.at(-1)));
  });
});
