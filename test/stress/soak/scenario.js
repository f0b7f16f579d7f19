import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { startCasd } from '../../fixtures/casd.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { startDaemon } from '../../fixtures/daemon.js';
import { connect } from '../../fixtures/grpc-client.js';
import { eventually } from '../../fixtures/mounted-daemon.js';
import { Random } from '../random.js';
import { CHORES } from './chores.js';
import { cpuMsOf, readGauges } from './gauges.js';

const MIB = 1024 * 1024;
const MAX_SIZE_BYTES = 32 * MIB;
const FULL_DURATION_MS = 15 * 60_000;
/** Of one core, for the daemon, this process and their programs. */
const FULL_CPU_SHARE = 1 / 3;
/** Enough to fill the cache twice. */
const SHORT_ROUNDS = 12;
const SPARE_DESCRIPTORS = 12;
const ROUND_TIMEOUT_MS = 120_000;

const mebibytes = (bytes) => `${(bytes / MIB).toFixed(1)} MiB`;

/** How far the median of the last third may be over that of the middle third. */
const FLAT = [
  { key: 'memoryBytes', name: 'memory', spell: mebibytes, allowance: 8 * MIB },
  { key: 'descriptors', name: 'descriptors', spell: String, allowance: 8 },
  { key: 'threads', name: 'threads', spell: String, allowance: 2 },
  { key: 'treeBytes', name: 'pool and journal', spell: mebibytes, allowance: 8 * MIB },
];

function medianOfThird(samples, third, key) {
  const part = samples.slice((samples.length * third) / 3, (samples.length * (third + 1)) / 3);
  return part.map((sample) => sample[key]).sort((a, b) => a - b)[part.length >> 1];
}

/** All the chores at once, with the gauges read at a random moment among them. */
async function runRound(world, seed, round) {
  const chores = Object.entries(CHORES).map(([name, chore]) =>
    chore({ ...world, round, random: new Random(seed, `${name} ${round}`) }),
  );
  const gauges = sleep(new Random(seed, round).between(0, 150)).then(() => readGauges(world.daemon));
  const ended = new AbortController();
  const overdue = sleep(ROUND_TIMEOUT_MS, undefined, ended).then(() => assert.fail(`round ${round} hangs`));
  try {
    const [sample] = await Promise.race([Promise.all([gauges, ...chores]), overdue]);
    return sample;
  } finally {
    ended.abort();
    await gauges;
  }
}

async function runLoad(world, { isShort, seed }) {
  const cpuMs = () => cpuMsOf(process.pid) + cpuMsOf(world.daemon.pid);
  const start = { atMs: performance.now(), cpuMs: cpuMs() };
  const elapsedMs = () => performance.now() - start.atMs;
  const samples = [];
  let rounds = 0;
  while (isShort ? rounds < SHORT_ROUNDS : elapsedMs() < FULL_DURATION_MS) {
    const sample = await runRound(world, seed, rounds++);
    if (sample) samples.push(sample);
    assert.ok(
      !sample || sample.storeBytes <= MAX_SIZE_BYTES,
      `the store takes ${mebibytes(sample?.storeBytes)} in round ${rounds}`,
    );
    if (!isShort) await sleep(Math.max(0, (cpuMs() - start.cpuMs) / FULL_CPU_SHARE - elapsedMs()));
  }
  return { samples, rounds, durationMs: elapsedMs() };
}

/** Blobs are kept open for some seconds after a read, so only a daemon at rest shows a small leak. */
async function assertDescriptorsReturn(daemon, firstCount) {
  let count;
  const hasReturned = async () =>
    (count = (await readGauges(daemon))?.descriptors) <= firstCount + SPARE_DESCRIPTORS;
  await eventually('the descriptors were closed', hasReturned).catch(() =>
    assert.fail(`${count} descriptors are open at rest, and ${firstCount} were in the first round`),
  );
  return `descriptors after the load: down to ${count}; ${firstCount} in the first round`;
}

export const soak = {
  name: 'soak',
  description:
    'a mixed load on a small cache leaves memory and descriptors flat, and the store within maxSize',

  async run({ isShort, seed }) {
    const cleanup = new Cleanup();
    try {
      const casd = cleanup.add(await startCasd({ quota: '512M' }));
      const upstream = cleanup.add(connect(casd.address));
      const config = { clusters: { '': casd.url }, cache: { maxSize: `${MAX_SIZE_BYTES / MIB}MiB` } };
      const daemon = cleanup.add(await startDaemon({ config }));
      assert.ok(await daemon.isMounted(), daemon.child.stdout);
      const client = cleanup.add(connect(daemon.socketPath));
      const { samples, rounds, durationMs } = await runLoad({ daemon, client, upstream }, { isShort, seed });

      const peakBytes = Math.max(...samples.map(({ storeBytes }) => storeBytes));
      const lines = [
        `${rounds} rounds of ${Object.keys(CHORES).join(', ')} in ${Math.round(durationMs / 1000)} s`,
        `store: at most ${mebibytes(peakBytes)} of ${mebibytes(MAX_SIZE_BYTES)}, in ${samples.length} readings`,
      ];
      assert.ok(peakBytes > 0.75 * MAX_SIZE_BYTES, `the cache never filled\n${lines.join('\n')}`);
      const growing = [];
      for (const { key, name, spell, allowance } of FLAT) {
        const [middle, last] = [1, 2].map((third) => medianOfThird(samples, third, key));
        lines.push(`${name}: ${spell(middle)} in the middle third, ${spell(last)} in the last`);
        if (last > middle + allowance) growing.push(name);
      }
      // In a short run the heap is still growing to its working size, and kept descriptors have yet to expire.
      if (!isShort) assert.deepEqual(growing, [], `not flat: ${growing.join(', ')}\n${lines.join('\n')}`);
      lines.push(await assertDescriptorsReturn(daemon, samples[0].descriptors));
      assert.doesNotMatch(daemon.child.stderr, /MaxListenersExceededWarning|on garbage collection/);
      return lines;
    } finally {
      await cleanup.run();
    }
  },
};
