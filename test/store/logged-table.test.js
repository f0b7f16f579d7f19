import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import fc from 'fast-check';
import { LmdbDatabase } from '#clientd/store/lmdb-database.js';
import { LoggedTable } from '#clientd/store/logged-table.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const KEYS = 400;
const keyOf = (number) => createHash('sha256').update(`${number}`).digest();
const hex = (bytes) => bytes?.toString('hex');

/** A table on real LMDB, whose next commit can be made to fail. */
class Subject {
  failsNext = false;
  #directory = temporaryDirectory('logged');

  constructor(changesPerMerge) {
    this.changesPerMerge = changesPerMerge;
    this.#open();
  }

  #open() {
    const database = (this.database = new LmdbDatabase(join(this.#directory, 'index.mdb')));
    const changesPerMerge = () => this.changesPerMerge;
    this.table = new LoggedTable({ database, name: 'rows', changesPerMerge, suffixBytes: 8 });
    // Only a child transaction is rolled back by a throw.
    database.root.transaction = (work) =>
      database.root.childTransaction(() => {
        work();
        if (this.failsNext) throw new Error('injected');
      });
  }

  /** A value of nothing removes. */
  write(changes) {
    return this.database.transaction(() => {
      for (const [number, value] of changes) {
        if (value) this.table.put(keyOf(number), value);
        else this.table.remove(keyOf(number));
        assert.equal(hex(this.get(number)), hex(value));
      }
    });
  }

  get(number) {
    const value = this.table.get(keyOf(number));
    return value && Buffer.from(value.subarray(0, value.length));
  }

  rowsOf(name) {
    return this.database.table(name).getStats().entryCount;
  }

  async reopen() {
    await this.database.close();
    this.#open();
  }

  async close() {
    await this.database.close();
    removeTemporary(this.#directory);
  }
}

describe('a logged table', function () {
  it('holds what was committed, through merges, failed commits and restarts', async () => {
    const value = fc.option(fc.uint8Array({ minLength: 1, maxLength: 40 }).map(Buffer.from), {
      nil: undefined,
    });
    const changes = fc.array(fc.tuple(fc.nat(KEYS - 1), value), { maxLength: 90, size: 'max' });
    const step = fc.tuple(fc.constantFrom('write', 'write', 'write', 'fail', 'reopen'), changes);
    const steps = fc.array(step, { maxLength: 30, size: 'max' });

    const property = fc.asyncProperty(fc.constantFrom(0, 50, 300), steps, async (perMerge, all) => {
      const subject = new Subject(perMerge);
      const model = new Map();
      try {
        for (const [kind, changed] of all) {
          subject.failsNext = kind === 'fail';
          if (kind === 'fail') await assert.rejects(subject.write(changed));
          else await subject.write(changed);
          subject.failsNext = false;
          if (kind !== 'fail') for (const [number, bytes] of changed) model.set(number, bytes);
          if (kind === 'reopen') await subject.reopen();

          const listed = [...subject.table.keys(50)].flat().map(hex);
          assert.equal(new Set(listed).size, listed.length);
          for (let number = 0; number < KEYS; number++) {
            const [key, expected] = [keyOf(number), model.get(number)];
            assert.equal(hex(subject.get(number)), hex(expected));
            const like = Buffer.from(key).fill(0, key.length - 8);
            assert.equal(hex(subject.table.keyStartingAs(like)), expected && hex(key));
            if (expected) assert.ok(listed.includes(hex(key)));
          }
        }
      } finally {
        subject.failsNext = false;
        await subject.close();
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 25 });
  });

  it('shows a change to other readers only once it is committed', async () => {
    const subject = new Subject(100);
    let seenMeanwhile = 'not read';
    const read = () => (seenMeanwhile = subject.get(1));
    await Promise.all([
      subject.write([[1, Buffer.from('a')]]),
      subject.database.transaction(() => queueMicrotask(read)),
    ]);
    assert.equal(seenMeanwhile, undefined);
    assert.equal(subject.get(1).toString(), 'a');
    await subject.close();
  });

  it('keeps its log short, however often it is restarted', async () => {
    const subject = new Subject(200);
    for (let number = 0; number < 2000; number++) {
      await subject.write([[number, Buffer.from('a')]]);
      if (number % 70 === 0) await subject.reopen();
      assert.ok(subject.rowsOf('rows-log') < 700, `after ${number} rows`);
    }
    assert.ok(subject.rowsOf('rows') > 1500);
    await subject.close();
  });
});
