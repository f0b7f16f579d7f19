import assert from 'node:assert/strict';
import { noteOutputs } from '#clientd/insight/history/result-outputs.js';
import { admin, decode, encode } from '#clientd/reapi/messages.js';
import { digestOf } from '../fixtures/blobs.js';

describe("a run's recorded outputs", () => {
  it('tell a folder that has a Tree from one that has only a root Directory', () => {
    const [tree, root] = ['tree', 'root'].map((text) => digestOf(Buffer.from(text)).toMessage());
    const run = {};
    noteOutputs(run, {
      outputDirectories: [
        { path: 'both', treeDigest: tree, rootDirectoryDigest: root },
        { path: 'root', rootDirectoryDigest: root },
      ],
    });
    const { outputs } = decode(admin.ActionRun, encode(admin.ActionRun, run));
    assert.deepEqual(
      outputs.map(({ digest, hasNoTree }) => [digest.hash, hasNoTree]),
      [
        [tree.hash, false],
        [root.hash, true],
      ],
    );
  });
});
