import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const CHECK_EVERY_BYTES = 1024 * 1024;
const MAX_GROWTH_BYTES = 12 * 1024 * 1024;

type Collect = (options: { type: 'minor' }) => void;

let collect: Collect | undefined;
let uncheckedBytes = 0;
let floorBytes = Infinity;

/**
 * Call it as bulk bytes pass. They leave dead buffers that weigh almost nothing on the heap, so V8 would let 32 to
 * 64 MiB pile up. Collecting the young generation frees them, in about a millisecond.
 */
export function noteSpentBuffers(sizeBytes: number): void {
  uncheckedBytes += sizeBytes;
  if (uncheckedBytes < CHECK_EVERY_BYTES) return;
  uncheckedBytes = 0;
  const externalBytes = getHeapStatistics().external_memory;
  floorBytes = Math.min(floorBytes, externalBytes);
  if (externalBytes - floorBytes < MAX_GROWTH_BYTES) return;
  (collect ??= exposeCollector())({ type: 'minor' });
  floorBytes = getHeapStatistics().external_memory;
}

function exposeCollector(): Collect {
  setFlagsFromString('--expose-gc');
  return (runInNewContext('globalThis.gc') as Collect | undefined) ?? (() => {});
}
