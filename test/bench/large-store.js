// Rows about a store with very many blobs: its start, and what each blob costs as it grows.
import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { memoryMib } from './bench.js';
import { verdict } from './harness.js';
import { mapSides } from './mounts.js';

const MANY_BLOBS = 1_000_000;
const BLOBS_PER_CALL = 2000;
const BLOBS_PER_ROUND = 10_000;
const FLAT_ROUNDS = 11;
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

/** `work` is `put` or `find`. The rounds change more rows than a merge of the index takes, so they pay for one. */
function flatnessRow({ work, ...row }) {
  async function setUp(bench) {
    const sizes = { clientd: MANY_BLOBS, 'a tenth': MANY_BLOBS / 10 };
    const rounds = Math.min(bench.options.rounds, FLAT_ROUNDS);
    // A store that grows has its size halfway through the rounds.
    const toCome = work === 'put' ? BLOBS_PER_ROUND * Math.ceil(rounds / 2) : 0;
    const stores = {};
    for (const [name, size] of Object.entries(sizes)) stores[name] = await startFilled(bench, size - toCome);
    const memoryOf = (name) =>
      `${memoryMib(stores[name].daemon.pid).toFixed(0)} MiB with ${sizes[name]} blobs`;
    return {
      sides: mapSides(stores, (store) => () => store[work](BLOBS_PER_ROUND)),
      notes: () => [Object.keys(stores).map(memoryOf).join(', ')],
    };
  }
  return { unit: 'µs', goals: { 'a tenth': 1.2 }, rounds: FLAT_ROUNDS, warmUpRounds: 0, ...row, setUp };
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
  flatnessRow({
    name: 'flat-blobs',
    description: 'store a new blob, with 1,000,000 stored: the time for each',
    work: 'put',
  }),
  flatnessRow({
    name: 'flat-look-ups',
    description: 'look up any of 1,000,000 blobs, which counts as a use of it: the time for each',
    work: 'find',
  }),
];
