import assert from 'node:assert/strict';
import { BoundedTable } from '#clientd/cache/bounded-table.js';
import { Rig } from './rig.js';

describe('BoundedTable', () => {
  let rig;
  beforeEach(async () => (rig = await new Rig().start()));
  afterEach(() => rig.close());
  const open = (limits) =>
    new BoundedTable({
      database: rig.store.database,
      clock: rig.clock,
      log: rig.log,
      name: 'rows',
      ...limits,
    });
  const key = (index) => Buffer.from(String(index).padStart(8, '0'));

  it('keeps the newest rows that fit, and the same number after a restart', async () => {
    const keptCounts = [];
    for (const first of [0, 5000]) {
      const table = open({ maxBytes: 50_000 });
      const indexes = Array.from({ length: 5000 }, (_, offset) => first + offset);
      await Promise.all(indexes.map((index) => table.set(key(index), Buffer.of(1), index)));
      const kept = indexes.filter((index) => table.get(key(index)));
      assert.ok(kept.length > 100 && kept.length < 1000);
      assert.deepEqual(kept, indexes.slice(-kept.length));
      keptCounts.push(kept.length);
      await rig.start();
    }
    assert.equal(keptCounts[0], keptCounts[1]);
  });

  it('shows a change before its commit, and prunes expired rows', async () => {
    const table = open({ maxBytes: 50_000, maxAgeMs: 60_000 });
    const committed = table.set(key(1));
    assert.ok(table.get(key(1)));
    await committed;
    rig.skewMs = 61_000;
    await table.set(key(2));
    assert.equal(table.get(key(1)), undefined);
    assert.ok(table.get(key(2)));
  });
});
