import assert from 'node:assert/strict';
import { notFound } from '#clientd/base/status-error.js';
import { FailureLog } from '#clientd/vfs/failure-log.js';
import { digestOf } from '../fixtures/blobs.js';

describe('FailureLog', () => {
  it('rations its lines, and says how many it left out', () => {
    const lines = [];
    let nowMs = 0;
    const log = new FailureLog({ error: (line) => lines.push(line) }, { nowMs: () => nowMs });
    const fail = (path) => log.add(path, digestOf('x'), notFound('gone'));
    for (let n = 0; n < 5; n++) fail('same');
    assert.equal(lines.length, 1);
    for (let n = 0; n < 149; n++) fail(`${n}`);
    assert.equal(lines.length, 100);
    nowMs += 10_000;
    fail('same');
    assert.deepEqual(lines.at(-1), { path: 'same', digest: `${digestOf('x')}`, cause: 'gone', omitted: 50 });
  });
});
