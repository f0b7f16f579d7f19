// Usage: child.js SEED SCALE. Each target gives `attempt`, which tries one input and says whether it was accepted.
import assert from 'node:assert/strict';
import { writeSync } from 'node:fs';
import { getHeapStatistics } from 'node:v8';
import { Random } from '../random.js';
import { fuseRequests } from './fuse-requests.js';
import { PARSERS } from './parsers.js';

const MIB = 1024 * 1024;
/** No input has over 100 KiB. */
const MAX_GROWTH_BYTES = 32 * MIB;
const MAX_WAIT_MS = 30_000;

const [seed, scale] = process.argv.slice(2).map(Number);
// Buffers count here even when their pages are never touched. The heap has its own limit.
const bufferBytes = () => getHeapStatistics().external_memory;

for (const { name, inputs, open } of [fuseRequests, ...PARSERS]) {
  writeSync(1, `${name}: `);
  const { attempt, close } = await open(new Random(seed, name));
  let [index, accepted, mostGrowthBytes] = [0, 0, 0];
  const watchdog = setTimeout(() => assert.fail(`input ${index} hangs`), MAX_WAIT_MS);
  try {
    for (; index < inputs * scale; index++) {
      watchdog.refresh();
      const beforeBytes = bufferBytes();
      if (await attempt()) accepted++;
      mostGrowthBytes = Math.max(mostGrowthBytes, bufferBytes() - beforeBytes);
      assert.ok(mostGrowthBytes < MAX_GROWTH_BYTES, `it took ${mostGrowthBytes} bytes`);
    }
  } catch (cause) {
    throw new Error(`${name}, input ${index}`, { cause });
  }
  await close?.();
  clearTimeout(watchdog);
  assert.ok(accepted > index / 20 && accepted < index, `${accepted} of ${index} accepted: that tests little`);
  const kib = Math.ceil(mostGrowthBytes / 1024);
  writeSync(1, `${index} inputs, ${accepted} accepted, at most ${kib} KiB of buffers for one\n`);
}
process.exit(0);
