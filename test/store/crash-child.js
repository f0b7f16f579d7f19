// Writes to a store until it is killed or its disk is full. Prints each blob once it is acknowledged.
import { writeSync } from 'node:fs';
import { KIB, MIB, assertStored, makeBlob, openStore, putBlob, setPin, streamBlob } from './store-fixture.js';

const [mode, directory, prefix] = process.argv.slice(2);
const report = (fields) => writeSync(1, `${JSON.stringify(fields)}\n`);
const store = await openStore(directory, { maxSizeBytes: mode === 'evicting' ? 4 * MIB : 1024 * MIB });
store.startEviction();
let next = 0;

async function writeForever() {
  for (;;) {
    const i = next++;
    const name = `${prefix}.${i}`;
    const sizeBytes = [100, 4 * KIB, 40 * KIB, 300 * KIB][i % 4];
    await (i % 3 ? putBlob(store, name, sizeBytes) : streamBlob(store, makeBlob(name, sizeBytes)));
    report({ name, sizeBytes });
    if (i % 25 === 0) await store.database.flush();
  }
}

async function fillDisk() {
  const first = await putBlob(store, 'first', 4 * KIB);
  let stored = 1;
  const codes = [];
  while (codes.length < 20) {
    const puts = Array.from({ length: 8 }, () => putBlob(store, next++, 8 * KIB));
    for (const { reason } of await Promise.allSettled(puts)) {
      if (reason) codes.push(reason.code);
      else stored++;
    }
  }
  assertStored(store, first);
  await store.database.flush();
  await setPin(store, first.digest, 'owner', true).catch(() => {});
  const { blobs } = store.usage();
  await store.close();
  report({ stored, blobs, codes });
}

await (mode === 'full' ? fillDisk() : Promise.all(Array.from({ length: 8 }, writeForever)));
