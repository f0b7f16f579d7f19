// Rows about a store with very many blobs: its start, and what each blob costs as it grows.
import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { memoryMib } from './bench.js';
import { median, verdict } from './harness.js';

const MANY_BLOBS = 1_000_000;
const BLOBS_PER_CALL = 2000;
const BLOBS_PER_ROUND = 4000;
const IDLE_GOAL_MIB = 100;

function blobNumbered(index) {
  const data = Buffer.from(`blob ${index}`.padEnd(100));
  return { data, digest: digestOf(data).toMessage() };
}

const batchOf = (numberAt) =>
  Array.from({ length: BLOBS_PER_CALL }, (_, offset) => blobNumbered(numberAt(offset)));

/** The microseconds for each of `count` blobs, in calls that `prepare(first)` gives. */
async function timePerBlob(count, prepare) {
  let totalMs = 0;
  for (let first = 0; first < count; first += BLOBS_PER_CALL) {
    const call = prepare(first);
    const startMs = performance.now();
    await call();
    totalMs += performance.now() - startMs;
  }
  return (1000 * totalMs) / count;
}

/** A daemon with `size` blobs. `put` and `find` give the microseconds for each blob. */
async function startFilled(bench, size) {
  const daemon = bench.watch(bench.cleanup.add(await startDaemon()));
  const client = bench.cleanup.add(connect(daemon.socketPath));
  let stored = 0;
  const put = (count) =>
    timePerBlob(count, () => {
      const requests = batchOf(() => stored++);
      return () => client.unary(Cas.batchUpdateBlobs, { requests });
    });
  const find = (count) =>
    timePerBlob(count, () => {
      const blobDigests = batchOf(() => randomInt(stored)).map(({ digest }) => digest);
      return async () =>
        assert.deepEqual((await client.unary(Cas.findMissingBlobs, { blobDigests })).missingBlobDigests, []);
    });
  await put(size);
  return { daemon, put, find };
}

async function setUpFlatness(bench) {
  const sizes = { clientd: MANY_BLOBS, 'a tenth': MANY_BLOBS / 10 };
  const sides = {};
  const notes = [];
  for (const [name, size] of Object.entries(sizes)) {
    const { daemon, put, find } = await startFilled(bench, size);
    const [puts, finds] = [[], []];
    sides[name] = async () => {
      puts.push(await put(BLOBS_PER_ROUND));
      finds.push(await find(BLOBS_PER_ROUND));
      return puts.at(-1) + finds.at(-1);
    };
    const micros = (times) => `${median(times).toFixed(1)} µs`;
    notes.push(
      () =>
        `${size} blobs: put ${micros(puts)}, look-up ${micros(finds)}; ${memoryMib(daemon.pid).toFixed(0)} MiB`,
    );
  }
  return { sides, notes: () => notes.map((note) => note()) };
}

async function setUpStart(bench) {
  const { daemon: full } = await startFilled(bench, MANY_BLOBS);
  const empty = bench.cleanup.add(await startDaemon());
  const daemons = { clientd: full, empty };
  return {
    beforeEach: (side) => daemons[side].stop(),
    sides: { clientd: () => full.start(), empty: () => empty.start() },
    async notes() {
      await sleep(2000);
      const [fullMib, emptyMib] = [memoryMib(full.pid), memoryMib(empty.pid)];
      const isMet = Math.max(fullMib, emptyMib) <= IDLE_GOAL_MIB;
      return [
        `idle, ${fullMib.toFixed(0)} MiB; empty, ${emptyMib.toFixed(0)} (${IDLE_GOAL_MIB} MiB: ${verdict(isMet)})`,
      ];
    },
  };
}

export const largeStoreRows = [
  {
    name: 'start',
    description: 'start with 1,000,000 blobs stored, against an empty start',
    goals: { empty: 1.2 },
    rounds: 7,
    setUp: setUpStart,
  },
  {
    name: 'flat-blobs',
    description: 'put a new blob and look up an old one, with 1,000,000 stored: the time for each',
    unit: 'µs',
    goals: { 'a tenth': 1.2 },
    rounds: 9,
    setUp: setUpFlatness,
  },
];
