import assert from 'node:assert/strict';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';
import { MIB, assertBytes, rejectsWith } from './target.js';

export function actionCacheCases(target) {
  const seed = async (bytes) => (await target.seed(bytes)).toMessage();
  const get = (actionDigest, fields) =>
    target.unary(ActionCache.getActionResult, { actionDigest, ...fields });
  const update = (actionDigest, actionResult) =>
    target.unary(ActionCache.updateActionResult, { actionDigest, actionResult });

  /** Servers may insist that the Action and its Command are stored before a result is. */
  async function newAction() {
    const commandDigest = await seed(encode(re.Command, { arguments: [target.fresh(20).toString('hex')] }));
    return seed(encode(re.Action, { commandDigest, inputRootDigest: digestOf('').toMessage() }));
  }

  /** Stores a result behind the daemon's back, where there is such a place. */
  async function seedResult(actionResult) {
    const actionDigest = await newAction();
    const request = { instanceName: target.originOptions.instance, actionDigest, actionResult };
    await target.origin.unary(ActionCache.updateActionResult, request);
    return actionDigest;
  }

  describe('ActionCache', () => {
    it('misses, then gives the latest result, with the metadata that Buck2 needs', async () => {
      const actionDigest = await newAction();
      await rejectsWith(get(actionDigest), 'NOT_FOUND');
      for (const worker of ['first', 'second']) {
        const outputFiles = [{ path: 'out', digest: await seed(target.fresh(100)), isExecutable: true }];
        const result = { outputFiles, executionMetadata: { worker } };
        await update(actionDigest, result);
        assert.deepEqual(encode(re.ActionResult, await get(actionDigest)), encode(re.ActionResult, result));
        const request = { instanceName: target.originOptions.instance, actionDigest };
        const stored = await target.origin.unary(ActionCache.getActionResult, request);
        assert.equal(stored.executionMetadata.worker, worker);
      }
    });

    for (const [what, resultWith] of Object.entries({
      'an output file': (digest) => ({ outputFiles: [{ path: 'out', digest }] }),
      stdout: (stdoutDigest) => ({ stdoutDigest }),
      stderr: (stderrDigest) => ({ stderrDigest }),
      'a Tree': (treeDigest) => ({ outputDirectories: [{ path: 'out', treeDigest }] }),
    })) {
      it(`misses when ${what} is gone`, async () => {
        const actionDigest = await seedResult(resultWith(digestOf(target.fresh(100)).toMessage()));
        await rejectsWith(get(actionDigest), 'NOT_FOUND');
      });
    }

    it('hits only when the files inside a Tree are there', async () => {
      const file = target.fresh(100);
      const { tree, blobs } = encodeFolder({ sub: { file } });
      for (const bytes of blobs) if (!bytes.equals(file)) await target.seed(bytes);
      const result = { outputDirectories: [{ path: 'out', treeDigest: tree.toMessage() }] };
      const actionDigest = await seedResult(result);
      await rejectsWith(get(actionDigest), 'NOT_FOUND');
      await target.seed(file);
      await update(actionDigest, result);
      assert.equal((await get(actionDigest)).outputDirectories[0].treeDigest.hash, tree.hash);
    });

    it('inlines what each request asks for, and no more', async () => {
      const [stdout, stderr, wanted, other] = [1, 2, 3, 4].map(() => target.fresh(100));
      const actionDigest = await seedResult({
        stdoutDigest: await seed(stdout),
        stderrDigest: await seed(stderr),
        outputFiles: [
          { path: 'other', digest: await seed(other) },
          { path: 'wanted', digest: await seed(wanted) },
        ],
      });
      const inlined = async (fields) => {
        const { stdoutRaw, stderrRaw, outputFiles } = await get(actionDigest, fields);
        const parts = [stdoutRaw, stderrRaw, ...outputFiles.map(({ contents }) => contents)];
        return Buffer.concat(parts.map((part) => Buffer.from(part)));
      };
      const first = await inlined({ inlineStdout: true, inlineOutputFiles: ['wanted', 'no such file'] });
      assertBytes(first, Buffer.concat([stdout, wanted]));
      assertBytes(await inlined({ inlineStderr: true }), stderr);
      assert.equal((await inlined({})).length, 0);
    });

    it('stops inlining before the 4 MiB that clients accept', async () => {
      const blobs = [1, 2, 3, 4, 5].map(() => target.fresh(MIB));
      const outputFiles = [];
      for (const [index, bytes] of blobs.entries())
        outputFiles.push({ path: `out${index}`, digest: await seed(bytes) });
      const inlineOutputFiles = outputFiles.map(({ path }) => path);
      const result = await get(await seedResult({ outputFiles }), { inlineOutputFiles });
      assert.equal(result.outputFiles.length, blobs.length);
      for (const [index, { digest, contents }] of result.outputFiles.entries()) {
        assert.equal(digest.hash, digestOf(blobs[index]).hash);
        if (contents.length > 0) assertBytes(contents, blobs[index]);
      }
    });
  });
}
