import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import protobufjs from 'protobufjs';
import { Explainer } from '#clientd/insight/explain/explainer.js';
import { LogFolder } from '#clientd/insight/explain/log-folder.js';
import { admin, encode, executionLog } from '#clientd/reapi/messages.js';
import { Zstd } from '#clientd/reapi/zstd.js';
import { removeTemporary, temporaryDirectory } from '../../fixtures/temporary.js';

describe('explaining from execution logs', function () {
  let cacheDirectory, builds;
  beforeEach(() => {
    cacheDirectory = temporaryDirectory('logs');
    builds = [];
  });
  afterEach(() => removeTemporary(cacheDirectory));

  async function build(id, workspace, entries) {
    builds.unshift(new admin.Build({ id, workspace, startedAtMs: builds.length + 1 }));
    const writer = protobufjs.Writer.create();
    for (const entry of [{ header: { buildId: id } }, ...entries]) {
      writer.bytes(encode(executionLog.Entry, entry));
    }
    const file = await new LogFolder(cacheDirectory).create(builds.length);
    const frames = [];
    for await (const frame of Zstd.available().compress([writer.finish()])) frames.push(frame);
    writeFileSync(file, Buffer.concat(frames));
  }

  function explain(request = {}) {
    const records = { find: () => builds[0], builds: () => builds, actionsOf: async () => [] };
    const explainer = new Explainer({ records, cacheDirectory, clock: { nowMs: () => 0 } });
    return explainer.explain(request, { signal: new AbortController().signal });
  }

  const spawn = (word) => ({
    spawn: { target: '//p:a', arguments: [word], inputSetId: 1, outputs: [{ absentPath: 'a' }] },
  });

  it('prefers a last run in the same workspace to a later one elsewhere', async () => {
    await build('own', '/here', [spawn('old')]);
    await build('foreign', '/there', [spawn('other')]);
    await build('latest', '/here', [spawn('new')]);
    const { causes, notes } = await explain();
    assert.deepEqual([causes[0].previous.buildId, notes], ['own', []]);
    assert.equal(causes[0].summary, 'argument "old" became "new"');
  });

  it('says so when the last run is of another workspace', async () => {
    await build('foreign', '/there', [spawn('other')]);
    await build('latest', '/here', [spawn('new')]);
    assert.deepEqual((await explain()).notes, ['Some actions are compared with their runs in /there.']);
  });

  it('gives up on one folder at very many paths, and does not call the inputs the same', async () => {
    const many = (make) => Array.from({ length: 5000 }, (_, n) => make(`${n}`));
    const entries = [
      { id: 4, folder: { path: 'f', files: many((path) => ({ path })) } },
      { id: 3, linkSet: { links: many(() => ({ path: 'link', targetId: 4 })) } },
      { id: 2, runfiles: { path: 'a.runfiles', linkSetId: 3 } },
      { id: 1, inputSet: { memberIds: [2] } },
      spawn('same'),
    ];
    await build('first', '', entries);
    await build('second', '', entries);
    assert.match((await explain()).causes[0].summary, /inputs cannot be seen/);
  });

  it('reads only part of a log of very many empty actions', async () => {
    await build('crowded', '', Array(100_000).fill({ spawn: {} }));
    assert.match((await explain({ target: '//p:a' })).notes[0], /Only part of .* too large/);
  });
});
