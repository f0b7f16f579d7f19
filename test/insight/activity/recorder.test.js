import assert from 'node:assert/strict';
import { Recorder } from '#clientd/insight/activity/recorder.js';
import { SAMPLE_MS } from '#clientd/insight/activity/traffic.js';
import { Rig, until } from '../../cache/rig.js';

describe('the recorder of stats and traffic', () => {
  let rig, recorder, totals, nowMs, wake;
  const clock = {
    nowMs: () => nowMs,
    sleep: (_, signal) =>
      new Promise((resolve) => {
        wake = signal.onabort = resolve;
        if (signal.aborted) resolve();
      }),
  };
  const misses = () => recorder.samples().map((sample) => [sample.startMs / SAMPLE_MS, sample.misses]);

  async function restart(database = rig.store.database) {
    await recorder?.close();
    totals = {};
    recorder = new Recorder({ totals: () => totals, maxSamples: 3, database, clock, log: rig.log });
  }

  async function interval(count) {
    totals = { 'ac.misses': (totals['ac.misses'] ?? 0) + count };
    nowMs += SAMPLE_MS;
    const woken = wake;
    wake();
    await until(() => wake !== woken);
  }

  beforeEach(async () => {
    rig = await new Rig().start();
    nowMs = 100 * SAMPLE_MS;
    recorder = undefined;
    await restart();
  });
  afterEach(async () => {
    await recorder.close();
    await rig.close();
  });

  it('keeps the latest intervals that had traffic, and the sum of all', async () => {
    for (const count of [1, 2, 0, 3, 4]) await interval(count);
    await restart();
    assert.deepEqual(misses(), [
      [101, 2],
      [103, 3],
      [104, 4],
    ]);
    assert.equal(rig.store.database.table('traffic').getKeysCount(), 3);
    assert.equal((await recorder.stats(false)).actions.misses, 10);
  });

  it('shows the running interval, and goes on with it after a restart', async () => {
    totals = { 'ac.misses': 1 };
    assert.deepEqual(misses(), [[100, 1]]);
    await restart();
    totals = { 'ac.misses': 2 };
    await recorder.stats(true);
    assert.deepEqual(misses(), [[100, 3]]);
  });

  it('keeps the counts when their zeroing cannot be saved', async () => {
    await interval(2);
    const before = await recorder.stats(false);
    const table = (name) => rig.store.database.table(name);
    await restart({ table, transaction: () => Promise.reject(new Error('the disk is full')) });
    await assert.rejects(recorder.stats(true), /the disk is full/);
    assert.deepEqual(await recorder.stats(false), before);
  });

  it('writes nothing while there is no traffic', async () => {
    const { database } = rig.store;
    let commits = 0;
    const transaction = (change) => {
      commits++;
      return database.transaction(change);
    };
    await restart({ table: (name) => database.table(name), transaction });
    await interval(1);
    const busyCommits = commits;
    for (let time = 0; time < 3; time++) await interval(0);
    await recorder.close();
    assert.ok(busyCommits > 0);
    assert.equal(commits, busyCommits);
  });

  it('starts again from a row whose start is no date', async () => {
    const { database } = rig.store;
    const row = Buffer.from(JSON.stringify({ sinceMs: 9e15, totals: {} }));
    await database.transaction(() => database.table('stats').putSync(Buffer.from('totals'), row));
    await restart();
    assert.equal((await recorder.stats(false)).sinceMs, nowMs);
  });

  it('starts again from damaged rows', async () => {
    await interval(1);
    const { database } = rig.store;
    await database.transaction(() => {
      for (const table of [database.table('traffic'), database.table('stats')]) {
        for (const key of [...table.getKeys()]) table.putSync(key, Buffer.from([0xff]));
      }
    });
    await restart();
    await interval(2);
    assert.deepEqual(misses(), [[101, 2]]);
    assert.equal((await recorder.stats(false)).actions.misses, 2);
  });
});
