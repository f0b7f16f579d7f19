import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DatabaseGuard } from '#clientd/store/database-guard.js';
import { LmdbDatabase } from '#clientd/store/lmdb-database.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const PAGE_SIZE_AT = 48;
const LAST_PAGE_AT = 144;

describe('a database whose last pages were never written', () => {
  let directory, path;
  beforeEach(async () => {
    directory = temporaryDirectory('guard');
    mkdirSync(join(directory, 'store'));
    path = join(directory, 'store/index.mdb');
    await new LmdbDatabase(path).close();
    const bytes = readFileSync(path);
    const pageBytes = bytes.readUInt32LE(PAGE_SIZE_AT);
    for (const start of [0, pageBytes])
      bytes.writeUInt32LE(bytes.length / pageBytes + 3, start + LAST_PAGE_AT);
    writeFileSync(path, bytes);
  });
  afterEach(() => removeTemporary(directory));

  async function isReadWhole(leave) {
    const said = [];
    const log = { info: (message) => said.push(message) };
    leave(new DatabaseGuard(directory, log));
    await new DatabaseGuard(directory, log).findDamage(false);
    return said.length > 0;
  }

  it('is not read whole after a clean stop', async () => {
    assert.equal(await isReadWhole((guard) => guard.markClosed()), false);
  });

  it('is read whole after a crash, since it may have been cut', async () => {
    new DatabaseGuard(directory).markClosed();
    assert.equal(await isReadWhole((guard) => guard.markOpen()), true);
  });
});
