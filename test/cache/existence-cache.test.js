import assert from 'node:assert/strict';
import { RowScope } from '#clientd/cache/row-scope.js';
import { BoundedTable } from '#clientd/cache/bounded-table.js';
import { ExistenceCache } from '#clientd/cache/existence-cache.js';
import { Rig, blobOf } from './rig.js';

describe('the existence cache', function () {
  this.timeout(30_000);

  it('remembers a loss through more sightings than it can hold', async () => {
    const rig = await new Rig().start();
    const { store, clock, log } = rig;
    const table = new BoundedTable({ database: store.database, clock, log, name: 'small', maxBytes: 10_000 });
    const existence = new ExistenceCache(table, 60_000, clock);
    const scope = new RowScope('route');
    await existence.distrustAll(scope);
    const lostAtMs = existence.lostAtMs(scope);
    rig.skewMs = 10;
    for (let number = 0; number < 51_000; number++)
      existence.add(scope, blobOf(Buffer.from(`${number}`)).digest, clock.nowMs());
    await table.settled();
    assert.equal(table.get(scope.prefix), undefined);
    assert.equal(existence.lostAtMs(scope), lostAtMs);
    await rig.close();
  });
});
