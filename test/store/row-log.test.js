import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { LmdbDatabase } from '#clientd/store/lmdb-database.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { assertStored, openStore, putBlob } from './store-fixture.js';

const STATE_KEY = Buffer.from([0xff]);

describe("damage to the index's log", function () {
  this.timeout(20_000);

  for (const [what, damage] of Object.entries({
    'a changed record': (log, last) => log.putSync(last, Buffer.from(log.get(last)).fill(7, 0, 1)),
    'a zeroed record': (log, last) => log.putSync(last, Buffer.alloc(log.get(last).length)),
    'a missing record': (log, _, before) => log.removeSync(before),
    'a cut state': (log) => log.putSync(STATE_KEY, Buffer.alloc(3)),
  })) {
    for (const isNoticed of [true, false]) {
      it(`sets the database aside for ${what}, in a file that ${isNoticed ? 'has changed' : 'looks untouched'}`, async () => {
        const directory = temporaryDirectory('log');
        let store = await openStore(directory);
        for (let number = 0; number < 100; number++) await putBlob(store, number, 100);
        const change = (database) => {
          const log = database.table('store.blobs-log');
          const [last, before] = log.getKeys({
            start: STATE_KEY,
            exclusiveStart: true,
            reverse: true,
            limit: 2,
          });
          return database.transaction(() => damage(log, last, before));
        };
        if (!isNoticed) await change(store.database);
        store.startEviction();
        await store.close();
        if (isNoticed) {
          const database = new LmdbDatabase(join(directory, 'store/index.mdb'));
          await change(database).finally(() => database.close());
        }

        store = await openStore(directory);
        assert.match(readdirSync(join(directory, 'damaged')).join(), /database-/);
        assertStored(store, await putBlob(store, 'new', 100));
        await store.close();
        removeTemporary(directory);
      });
    }
  }
});
