// A program of its own, since LMDB trusts its file and crashes on a damaged one. See probe.ts.
import { writeSync } from 'node:fs';
import { constants } from 'node:os';
import type { Table } from './database.js';
import { BINARY, openEnvironment } from './lmdb-database.js';
import { DAMAGED_EXIT_CODE } from './probe.js';
import { RowLog } from './row-log.js';

/** What the machine may refuse, however sound the file. */
const REFUSALS = [
  'ENOMEM',
  'EACCES',
  'EPERM',
  'EMFILE',
  'ENFILE',
  'ENOSPC',
  'EDQUOT',
  'EROFS',
  'EAGAIN',
] as const;

function readTable(name: string, table: Table): void {
  const { entryCount } = table.getStats() as { entryCount: number };
  let rows = 0;
  let last: Buffer | undefined;
  for (const { key, value } of table.getRange()) {
    // This also ends a walk through pages that lead in a circle.
    if (last && last.compare(key) >= 0) throw new Error(`the keys of ${name} are out of order`);
    if (name === 'store.ledger' || name === 'outputs.paths') JSON.parse(value.toString());
    last = Buffer.from(key);
    rows++;
  }
  if (rows !== entryCount) throw new Error(`${name} has ${rows} of its ${entryCount} rows`);
  if (name !== 'store.blobs-log') return;
  const log = new RowLog(table);
  log.replay(log.state().mergedBefore, () => {});
}

async function probe(path: string, isInUse: boolean): Promise<void> {
  // Only a writer goes back to the last flushed commit after a power cut, as the daemon will.
  const root = openEnvironment(path, isInUse);
  const names = [...root.getKeys()].map((key) => key.toString().replace(/\0$/, ''));
  for (const name of names) readTable(name, root.openDB<Buffer, Buffer>(name, BINARY));
  if (!isInUse && names.includes('store.ledger')) {
    // Only a write reads the list of free pages.
    const ledger = root.openDB<Buffer, Buffer>('store.ledger', BINARY);
    try {
      root.transactionSync(() => {
        for (const { key, value } of [...ledger.getRange()]) ledger.putSync(key, value);
      });
    } catch (error) {
      // LMDB's own codes are negative. A full disk is no damage.
      if (Number((error as { code?: unknown }).code) < 0) throw error;
    }
  }
  await root.close();
}

try {
  await probe(process.argv[2] ?? '', process.argv[3] === 'in-use');
  process.exit(0);
} catch (error) {
  const { code, message } = error as { code?: unknown; message: string };
  writeSync(1, message);
  const isRefusal = REFUSALS.some((name) => code === name || code === constants.errno[name]);
  process.exit(isRefusal ? 1 : DAMAGED_EXIT_CODE);
}
