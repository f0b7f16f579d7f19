import assert from 'node:assert/strict';
import { cpSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { systemClock } from '#clientd/base/clock.js';
import { createLog } from '#clientd/base/log.js';
import { resourceExhausted } from '#clientd/base/status-error.js';
import { Store } from '#clientd/store/store.js';
import { Journal } from '#clientd/vfs/tree/journal.js';
import { RowChanges } from '#clientd/vfs/tree/row-changes.js';
import { TreeRows } from '#clientd/vfs/tree/tree-rows.js';
import { digestOf } from '../fixtures/blobs.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const log = createLog('silent');
const time = { seconds: -5, nanos: 999_999_999 };
const inodeOf = (id, content = { kind: 'none' }) => ({
  ...{ id, mode: 0o100644, links: 1, uid: 1, gid: 2, device: 0, sizeBytes: 2 ** 45, parent: 3, cookie: id },
  ...{ buildPathHash: 7, atime: time, mtime: time, ctime: time, content },
});

describe('the rows of the file tree', () => {
  let directory;
  let store;
  let commitsFail;
  let flushesFail;
  let opened;

  /** Each one stands for a daemon. Opening the next cuts off the one before, as `kill -9` would. */
  function openRows() {
    const generation = ++opened;
    const database = {
      table: (name) => store.database.table(name),
      flush() {
        if (generation !== opened) return new Promise(() => {});
        return flushesFail ? Promise.reject(resourceExhausted('the disk is full')) : store.database.flush();
      },
      transaction(change) {
        if (generation !== opened) return new Promise(() => {});
        return commitsFail
          ? Promise.reject(resourceExhausted('the disk is full'))
          : store.database.transaction(change);
      },
    };
    return new TreeRows({ journalDirectory: join(directory, 'journal'), database, store, log });
  }

  beforeEach(async () => {
    directory = temporaryDirectory('rows');
    store = await Store.open({ directory, maxSizeBytes: 64 << 20, clock: systemClock, log });
    commitsFail = flushesFail = false;
    opened = 0;
  });

  afterEach(async () => {
    opened++;
    await store.close();
    removeTemporary(directory);
  });

  it('agree with a model through folds, failed commits, failed changes and crashes', async () => {
    const step = fc.record({
      action: fc.constantFrom(
        'put',
        'put',
        'put',
        'remove',
        'throw',
        'fold',
        'start fold',
        'failed fold',
        'crash',
      ),
      name: fc.constantFrom('a', 'b', 'c', '\xff', 'e'.repeat(255)),
    });
    let rows = openRows();
    const property = fc.asyncProperty(fc.array(step, { maxLength: 40, size: 'max' }), async (steps) => {
      const parent = rows.allocateId();
      const model = new Map();
      let lastId = parent;
      let folding;
      for (const { action, name } of steps) {
        if (action === 'put') {
          const id = rows.allocateId();
          assert.ok(id > lastId);
          lastId = id;
          const entry = { name, child: id, cookie: id };
          rows.change(
            (changes) => changes.setEntry(parent, name, entry) ?? changes.inodes.set(id, inodeOf(id)),
          );
          model.delete(name);
          model.set(name, entry);
        } else if (action === 'remove') {
          rows.change((changes) => changes.setEntry(parent, name, null));
          model.delete(name);
        } else if (action === 'throw') {
          assert.throws(() =>
            rows.change((changes) => changes.setEntry(parent, name, null) ?? assert.fail()),
          );
        } else if (action === 'start fold') {
          folding = rows.sync();
          await new Promise(process.nextTick);
        } else {
          await folding;
          commitsFail = action === 'failed fold';
          if (action === 'crash') rows = openRows();
          else await rows.sync().catch((error) => assert.ok(commitsFail, error));
          commitsFail = false;
        }
        const expected = [...model.values()];
        assert.deepEqual([...rows.list(parent)], expected);
        assert.deepEqual([...rows.list(parent, expected[0]?.cookie)], expected.slice(1));
        assert.deepEqual(rows.entry(parent, name), model.get(name));
        for (const { child } of expected) assert.deepEqual(rows.inode(child), inodeOf(child));
      }
      await folding;
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  for (const crash of [false, true]) {
    it(`flush what was committed but never flushed${crash ? ', by an earlier daemon' : ''}`, async () => {
      let rows = openRows();
      rows.change((changes) => changes.inodes.set(100, inodeOf(100)));
      flushesFail = true;
      await assert.rejects(rows.sync(), /the disk is full/);
      if (crash) rows = openRows();
      await assert.rejects(rows.sync(), /the disk is full/);
      flushesFail = false;
      await rows.sync();
      assert.deepEqual(readdirSync(join(directory, 'journal')), []);
    });
  }

  it('bound the journal while commits fail, through a crash too, and recover', async () => {
    let rows = openRows();
    const link = inodeOf(100, { kind: 'symlink', target: 't'.repeat(60_000) });
    const change = () => rows.change((changes) => changes.inodes.set(100, link));
    commitsFail = true;
    change();
    await assert.rejects(rows.sync());
    assert.throws(() => Array.from({ length: 1200 }, change), { errno: 'ENOSPC' });
    rows = openRows();
    await assert.rejects(rows.sync());
    assert.throws(change, { errno: 'ENOSPC' });
    commitsFail = false;
    await rows.sync();
    change();
  });

  it('pin a blob with the inode that needs it, and let go with it', async () => {
    const digest = digestOf('only here');
    await store.put(digest, Buffer.from('only here'));
    const content = { kind: 'blob', digest, route: '[null,"é"]', isPinned: true };
    let rows = openRows();
    rows.change((changes) => changes.inodes.set(100, inodeOf(100, content)));
    rows = openRows();
    await rows.sync();
    assert.deepEqual(rows.inode(100), inodeOf(100, content));
    assert.ok(store.usage().pinnedBytes > 0);
    rows.change((changes) => changes.inodes.set(100, null));
    await rows.sync();
    assert.equal(store.usage().pinnedBytes, 0);
    assert.deepEqual(readdirSync(join(directory, 'journal')), []);
  });
});

describe('the journal', () => {
  it('replays only an unbroken start of what was written, whatever happened to its files', () => {
    const original = temporaryDirectory('journal');
    const journal = new Journal(original, log);
    const records = Array.from({ length: 12 }, (_, index) => {
      const changes = new RowChanges();
      changes.inodes.set(
        index,
        inodeOf(index, { kind: 'pool', file: index, hasHoles: true, digest: digestOf(`${index}`) }),
      );
      changes.setEntry(
        1,
        `name ${index}`,
        index % 2 ? null : { name: `name ${index}`, child: index, cookie: index },
      );
      const record = { sequence: index + 1, idLimit: 99, changes };
      journal.append(record);
      if (index % 4 === 3) journal.endSegment();
      return record;
    });
    assert.deepEqual([...new Journal(original, log).replay(4)], records.slice(4));

    const copy = temporaryDirectory('journal');
    const damage = fc.constantFrom('cut', 'flip', 'zero');
    const property = fc.property(fc.constantFrom(1, 5, 9), damage, fc.nat(), (segment, kind, random) => {
      rmSync(copy, { recursive: true });
      cpSync(original, copy, { recursive: true });
      const path = join(copy, `${segment}`);
      const bytes = readFileSync(path);
      const at = random % (bytes.length - 8);
      if (kind === 'flip') bytes[at] ^= 0x10;
      writeFileSync(
        path,
        kind === 'cut' ? bytes.subarray(0, at) : kind === 'zero' ? bytes.fill(0, at) : bytes,
      );

      const replayed = [...new Journal(copy, log).replay(0)];
      assert.ok(replayed.length >= segment - 1 && replayed.length < segment + 3);
      assert.deepEqual(replayed, records.slice(0, replayed.length));
      assert.equal(readdirSync(copy).filter((name) => name.includes('unreplayed')).length, (9 - segment) / 4);
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
  });
});
