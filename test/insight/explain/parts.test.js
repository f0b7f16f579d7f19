import assert from 'node:assert/strict';
import { readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import protobufjs from 'protobufjs';
import { compareArguments } from '#clientd/insight/explain/compare-arguments.js';
import { readLogEntries } from '#clientd/insight/explain/log-entries.js';
import { LogFolder } from '#clientd/insight/explain/log-folder.js';
import { targetPattern } from '#clientd/insight/explain/target-pattern.js';
import { encode, executionLog } from '#clientd/reapi/messages.js';
import { Zstd } from '#clientd/reapi/zstd.js';
import { removeTemporary, temporaryDirectory } from '../../fixtures/temporary.js';

describe('comparing arguments', () => {
  it('finds a change exactly when the lists differ', () => {
    const words = fc.array(fc.constantFrom('a', 'b', 'c'), { maxLength: 5 });
    const holds = (a, b) => (compareArguments(a, b).length === 0) === (a.join() === b.join());
    fc.assert(fc.property(words, words, holds), { seed: 1, numRuns: 500 });
  });

  it('reports an inserted argument alone, not those that it moved', () => {
    const [change, ...rest] = compareArguments(['cc', 'a.c', 'b.c'], ['cc', '-g', 'a.c', 'b.c']);
    assert.deepEqual([change.name, change.before, change.after, rest], ['1', undefined, '-g', []]);
  });

  it('cuts a long script to where it differs', () => {
    const script = (word) => [`${'true; '.repeat(100)}echo ${word}; ${'true; '.repeat(100)}`];
    const [{ after }] = compareArguments(script('old'), script('new'));
    assert.match(after, /^….{50,}echo new.{100,150}…$/);
  });
});

describe('target patterns', () => {
  const targets = ['//a:a', '//a/b:c', '@@//ab:c', '@@zlib+//:zlib'];
  const cases = {
    '//a': ['//a:a'],
    '//a:all': ['//a:a'],
    '//a/...': ['//a:a', '//a/b:c'],
    '//...': ['//a:a', '//a/b:c', '@@//ab:c'],
    ':c': ['//a/b:c', '@@//ab:c'],
    '@//ab:c': ['@@//ab:c'],
    '@zlib': ['@@zlib+//:zlib'],
    nonsense: [],
  };
  it('match labels as people type them', () => {
    for (const [pattern, matched] of Object.entries(cases)) {
      assert.deepEqual(targets.filter(targetPattern(pattern)), matched, pattern);
    }
  });
});

describe('execution logs', () => {
  let directory;
  beforeEach(() => (directory = temporaryDirectory('logs')));
  afterEach(() => removeTemporary(directory));

  async function writeLog(paths, frameBytes) {
    const writer = protobufjs.Writer.create();
    for (const path of paths) writer.bytes(encode(executionLog.Entry, { file: { path } }));
    const plain = writer.finish();
    const pieces = [];
    for (let at = 0; at < plain.length; at += frameBytes) pieces.push(plain.subarray(at, at + frameBytes));
    const frames = [];
    for await (const frame of Zstd.available().compress(pieces)) frames.push(frame);
    writeFileSync(join(directory, 'log'), Buffer.concat(frames));
    return join(directory, 'log');
  }

  async function pathsIn(file, paths = []) {
    for await (const { entry } of readLogEntries(file)) paths.push(entry.file.path);
    return paths;
  }

  it('are read whole, wherever their chunks end', async () => {
    const lists = fc.array(fc.string({ maxLength: 300, size: 'max' }), { maxLength: 6 });
    const holds = async (paths, frameBytes) =>
      assert.deepEqual(await pathsIn(await writeLog(paths, frameBytes)), paths);
    await fc.assert(fc.asyncProperty(lists, fc.integer({ min: 20, max: 200 }), holds), {
      seed: 1,
      numRuns: 30,
    });
  }).timeout(30_000);

  it('give their first entries and an error when they are cut short', async () => {
    const file = await writeLog(['first', 'x'.repeat(100)], 40);
    truncateSync(file, readFileSync(file).length - 3);
    const paths = [];
    await assert.rejects(pathsIn(file, paths), /in the middle/);
    assert.deepEqual(paths, ['first']);
  });

  it('are private, and the oldest make room', async () => {
    const folder = new LogFolder(directory);
    const [old, large] = [await folder.create(1), await folder.create(2)];
    assert.deepEqual([statSync(dirname(old)).mode & 0o777, statSync(old).mode & 0o777], [0o700, 0o600]);
    truncateSync(large, 300 * 1024 * 1024);
    const next = await folder.create(3);
    assert.deepEqual(await folder.list(), [next, large]);
    const last = await folder.create(4);
    assert.deepEqual(await folder.list(), [last, next]);
  });
});
