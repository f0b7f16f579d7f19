import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const CHECK_EVERY_BYTES = 1024 * 1024;
const MAX_GROWTH_BYTES = 8 * 1024 * 1024;
const HEADROOM_BYTES = 32 * 1024 * 1024;
const TUNED_FOR_MS = 1000;
const HEAP_GROWTH_PERCENT = 150;

type Collect = (options: { type: 'minor' }) => void;

let collect: Collect | undefined;
let tuningTimer: NodeJS.Timeout | undefined;
let uncheckedBytes = 0;
let floorBytes = Infinity;

/** On a machine with much memory, V8 lets the heap grow to four times what is alive before it collects. */
export function limitHeapGrowth(): void {
  setFlagsFromString(`--heap-growing-percent=${HEAP_GROWTH_PERCENT}`);
}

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
  tuneCollector();
  (collect ??= exposeCollector())({ type: 'minor' });
  floorBytes = getHeapStatistics().external_memory;
}

/**
 * V8 counts buffers against the heap's limit, which it sets a few megabytes over a heap that does not grow. So it
 * marked the whole heap again and again, for a third of a transfer's processor time.
 * And a young collection this small is quicker alone: on a busy machine it waited 10 ms for its other threads.
 * Both settings last only while bytes pass.
 */
function tuneCollector(): void {
  if (tuningTimer) return;
  const percent = Math.ceil((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
  setFlagsFromString(`--heap-growing-percent=${percent}`);
  setFlagsFromString('--no-parallel-scavenge');
  tuningTimer = setTimeout(() => {
    tuningTimer = undefined;
    limitHeapGrowth();
    setFlagsFromString('--parallel-scavenge');
  }, TUNED_FOR_MS).unref();
}

function exposeCollector(): Collect {
  setFlagsFromString('--expose-gc');
  return (runInNewContext('globalThis.gc') as Collect | undefined) ?? (() => {});
}
