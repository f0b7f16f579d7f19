// A row about a store with very many blobs: its start, and what each blob costs as it grows.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { memoryMib } from './bench.js';
import { verdict } from './harness.js';

const SIZES = [100_000, 1_000_000];
const BLOBS_PER_CALL = 2000;
const LOOKUPS = 50_000;
const IDLE_GOAL_MIB = 100;

function blobNumbered(index) {
  const data = Buffer.from(`blob ${index}`.padEnd(100));
  return { data, digest: digestOf(data).toMessage() };
}

/** The microseconds for each of `count` blobs, in calls that `prepare(first)` gives. */
async function timePerBlob(count, prepare) {
  let totalMs = 0;
  for (let first = 0; first < count; first += BLOBS_PER_CALL) {
    const call = prepare(first);
    const startMs = performance.now();
    await call();
    totalMs += performance.now() - startMs;
  }
  return ((1000 * totalMs) / count).toFixed(1);
}

async function grow(daemon, from, to) {
  const client = connect(daemon.socketPath);
  const batch = (numberAt) =>
    Array.from({ length: BLOBS_PER_CALL }, (_, offset) => blobNumbered(numberAt(offset)));
  const putMicros = await timePerBlob(to - from, (first) => {
    const requests = batch((offset) => from + first + offset);
    return () => client.unary(Cas.batchUpdateBlobs, { requests });
  });
  const findMicros = await timePerBlob(LOOKUPS, (first) => {
    const blobDigests = batch((offset) => ((first + offset) * to) / LOOKUPS).map(({ digest }) => digest);
    return async () =>
      assert.deepEqual((await client.unary(Cas.findMissingBlobs, { blobDigests })).missingBlobDigests, []);
  });
  client.close();
  return `with ${to} blobs, a put takes ${putMicros} µs, a look-up ${findMicros} µs, and the daemon ${memoryMib(daemon.pid).toFixed(0)} MiB`;
}

async function setUp(bench) {
  const full = bench.watch(bench.cleanup.add(await startDaemon()));
  const empty = bench.cleanup.add(await startDaemon());
  const growth = [await grow(full, 0, SIZES[0]), await grow(full, ...SIZES)];
  const daemons = { clientd: full, empty };
  return {
    beforeEach: (side) => daemons[side].stop(),
    sides: { clientd: () => full.start(), empty: () => empty.start() },
    async notes() {
      await sleep(2000);
      const [fullMib, emptyMib] = [memoryMib(full.pid), memoryMib(empty.pid)];
      const isMet = Math.max(fullMib, emptyMib) <= IDLE_GOAL_MIB;
      const idle = `idle, ${fullMib.toFixed(0)} MiB; empty, ${emptyMib.toFixed(0)} (${IDLE_GOAL_MIB} MiB: ${verdict(isMet)})`;
      return [...growth, idle];
    },
  };
}

export const largeStoreRows = [
  {
    name: 'start',
    description: 'start with 1,000,000 blobs stored, against an empty start',
    goals: { empty: 1.2 },
    rounds: 7,
    setUp,
  },
];
