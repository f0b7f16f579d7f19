// Rows for the gRPC socket, beside the other caching proxies. The cluster is buildbox-casd.
import assert from 'node:assert/strict';
import { createHash, randomBytes, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { ByteStream, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { digestOf, noise } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { median } from './harness.js';
import { connectLight, framed } from './light-client.js';
import { hasBbClientd, startBbClientd, startCasdProxy } from './peers.js';

const MIB = 1024 * 1024;
const LARGE_MIB = 512;
const SMALL_BYTES = 4096;
const SMALL_BLOBS = 1000;
const IN_FLIGHT = 32;
const DIGESTS_PER_QUESTION = 10;
const PEER_GOALS = { 'buildbox-casd': 1, bb_clientd: 1 };

/** By a side's name, what starts it, empty, before a cluster. */
function proxiesOf(bench, { url, address }) {
  const config = { mount: false, clusters: { '': url } };
  return {
    clientd: async () => bench.watch(await startDaemon({ config })),
    'buildbox-casd': () => startCasdProxy(address),
    ...(hasBbClientd && { bb_clientd: () => startBbClientd(address) }),
  };
}

/** The processor time of each side's server, which other load on the machine changes less than the wall's. */
export class CpuLog {
  #spentMs = {};

  async during(name, pid, work) {
    const readMs = () => {
      const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
      return 10 * (Number(fields[11]) + Number(fields[12]));
    };
    const beforeMs = readMs();
    await work();
    (this.#spentMs[name] ??= []).push(readMs() - beforeMs);
  }

  notes = () => {
    const parts = Object.entries(this.#spentMs).map(([name, spent]) => `${name} ${median(spent)} ms`);
    return [`the server's processor time in a round: ${parts.join(', ')}`];
  };
}

async function putLarge(cluster, sizeMib) {
  const data = noise('socket', MIB);
  const hash = createHash('sha256');
  for (let index = 0; index < sizeMib; index++) hash.update(data);
  const digest = Digest.parse(DigestFunction.SHA256, hash.digest('hex'), sizeMib * MIB);
  function* requests() {
    const resourceName = `uploads/${randomUUID()}/blobs/${digest}`;
    for (let index = 0; index < sizeMib; index++) {
      const finishWrite = index === sizeMib - 1;
      yield framed(ByteStream.write, { resourceName, writeOffset: index * MIB, data, finishWrite });
    }
  }
  const client = await connectLight(cluster);
  await client.call(ByteStream.write, requests(), () => {}).finally(client.close);
  return digest;
}

/** Checks the hash as it reads, as Bazel does. */
async function readLarge(client, digest) {
  const hash = createHash('sha256');
  const request = framed(ByteStream.read, { resourceName: `blobs/${digest}` });
  await client.call(ByteStream.read, request, ({ data }) => hash.update(data));
  assert.equal(hash.digest('hex'), digest.hash);
}

async function startLargeCluster({ cleanup }) {
  const casd = cleanup.add(await startCasd());
  return { casd, digest: await putLarge(casd, LARGE_MIB) };
}

function coldRow(roundTripMs) {
  return {
    name: `socket-cold-${roundTripMs}ms`,
    description: `read ${LARGE_MIB} MiB that only the cluster has, ${roundTripMs} ms away`,
    goals: { direct: 1.5 },
    rounds: 3,
    warmUpRounds: 0,
    async setUp(bench) {
      const { casd, digest } = await bench.shared(startLargeCluster);
      const cluster = roundTripMs
        ? bench.cleanup.add(await startDelayProxy(casd.port, { roundTripMs }))
        : casd;
      const proxies = proxiesOf(bench, cluster);
      const round = new Cleanup();
      bench.cleanup.add({ close: () => round.run() });
      const cpu = new CpuLog();
      let server, client;
      const sides = { direct: () => readLarge(client, digest) };
      for (const name of Object.keys(proxies)) sides[name] = () => cpu.during(name, server.pid, sides.direct);
      async function beforeEach(name) {
        await round.run();
        server = name === 'direct' ? cluster : round.add(await proxies[name]());
        client = round.add(await connectLight(server));
      }
      return { sides, beforeEach, notes: cpu.notes };
    },
  };
}

export async function inFlight(count, call) {
  let next = 0;
  const work = async () => {
    while (next < count) await call(next++);
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, work));
}

export function createSmallBlobs(count) {
  return Array.from({ length: count }, () => {
    const data = randomBytes(SMALL_BYTES);
    const digest = digestOf(data);
    const resourceName = `uploads/${randomUUID()}/blobs/${digest}`;
    return { data, digest, write: framed(ByteStream.write, { resourceName, data, finishWrite: true }) };
  });
}

export async function writeSmall(client, { write }) {
  let committed;
  await client.call(ByteStream.write, write, ({ committedSize }) => (committed = committedSize));
  assert.equal(committed, SMALL_BYTES);
}

/** `prepare(blobs)` runs untimed before each round, and gives the function that makes its call of a number. */
function warmRow(name, what, calls, prepare) {
  return {
    name,
    description: `${calls} ${what}, ${IN_FLIGHT} in flight`,
    goals: PEER_GOALS,
    rounds: 5,
    async setUp(bench) {
      const casd = bench.cleanup.add(await startCasd());
      const blobs = createSmallBlobs(SMALL_BLOBS);
      const direct = bench.cleanup.add(await connectLight(casd));
      await inFlight(blobs.length, (index) => writeSmall(direct, blobs[index]));
      const cpu = new CpuLog();
      const sides = {};
      let call;
      for (const [side, start] of Object.entries(proxiesOf(bench, casd))) {
        const server = bench.cleanup.add(await start());
        const client = bench.cleanup.add(await connectLight(server));
        sides[side] = () =>
          cpu.during(side, server.pid, () => inFlight(calls, (index) => call(client, index)));
      }
      return { sides, beforeEach: () => void (call = prepare(blobs, calls)), notes: cpu.notes };
    },
  };
}

function prepareReads(blobs) {
  const requests = blobs.map(({ digest }) => framed(ByteStream.read, { resourceName: `blobs/${digest}` }));
  return async (client, index) => {
    const parts = [];
    await client.call(ByteStream.read, requests[index % blobs.length], ({ data }) => parts.push(data));
    assert.ok(Buffer.concat(parts).equals(blobs[index % blobs.length].data));
  };
}

function prepareWrites(_, calls) {
  const fresh = createSmallBlobs(calls);
  return (client, index) => writeSmall(client, fresh[index]);
}

function prepareQuestions(blobs) {
  const requests = Array.from({ length: blobs.length / DIGESTS_PER_QUESTION }, (_, index) => {
    const asked = blobs.slice(index * DIGESTS_PER_QUESTION, (index + 1) * DIGESTS_PER_QUESTION);
    return framed(Cas.findMissingBlobs, { blobDigests: asked.map(({ digest }) => digest.toMessage()) });
  });
  return async (client, index) => {
    let missing;
    const request = requests[index % requests.length];
    await client.call(Cas.findMissingBlobs, request, (response) => (missing = response.missingBlobDigests));
    assert.equal(missing.length, 0);
  };
}

/** Looks up a new name every millisecond until SIGTERM, then prints the 99th percentile in microseconds. */
const STAT_SCRIPT = `
  const times = [];
  setInterval(() => {
    const path = process.argv[1] + times.length;
    const startMs = performance.now();
    if (fs.statSync(path, { throwIfNoEntry: false })) throw new Error(path + ' exists');
    if (times.push(performance.now() - startMs) === 1) console.log('started');
  }, 1);
  process.on('SIGTERM', () => {
    console.log(1000 * times.sort((a, b) => a - b)[Math.floor(0.99 * times.length)]);
    process.exit();
  });`;
const IDLE_MS = 3000;

const statRow = {
  name: 'stat-during-download',
  description: 'the 99th percentile of stat on new names, while one huge blob comes through the socket',
  unit: 'µs',
  goals: { idle: 5 },
  rounds: 1,
  warmUpRounds: 0,
  async setUp(bench) {
    const { blobMib } = bench.options;
    const room = 2 * blobMib + 64;
    const casd = bench.cleanup.add(await startCasd({ quota: `${room}M` }));
    const digest = await putLarge(casd, blobMib);
    const config = { clusters: { '': casd.url }, cache: { maxSize: `${room}MiB` } };
    const daemon = bench.watch(bench.cleanup.add(await startDaemon({ config })));
    assert.ok(await daemon.isMounted(), daemon.child.stdout);
    const client = bench.cleanup.add(await connectLight(daemon));
    async function statDuring(work) {
      const prefix = join(daemon.mountPath, 'scratch', randomUUID());
      const child = bench.cleanup.add(daemon.spawn(daemon.node, ['-e', STAT_SCRIPT, prefix]));
      await child.until('its first stat', ({ stdout }) => stdout.includes('started'));
      await work();
      await child.stop('SIGTERM');
      const percentile = Number(child.stdout.split('\n')[1]);
      assert.ok(percentile > 0, child.stderr);
      return percentile;
    }
    const idle = () => statDuring(() => new Promise((resolve) => setTimeout(resolve, IDLE_MS)));
    await idle();
    return { sides: { idle, clientd: () => statDuring(() => readLarge(client, digest)) } };
  },
};

export const socketRows = [
  coldRow(0),
  coldRow(40),
  warmRow('socket-read', 'ByteStream reads of 4 KiB that are cached', 5000, prepareReads),
  warmRow('socket-write', 'ByteStream writes of 4 KiB that are new to the cluster', 1000, prepareWrites),
  warmRow('socket-find-missing', 'FindMissingBlobs of 10 digests that are known', 5000, prepareQuestions),
  statRow,
];
