// Rows that read what is only in the cluster. Each side starts every round as a new process with an empty cache.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { blobName, digestOf, encodeFolder, noise } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { run } from '../fixtures/child.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { connect } from '../fixtures/grpc-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { hasBbClientd, startBbClientd, startBuildboxFuse, startCasdProxy } from './peers.js';

const FOLDERS = 200;
const FILES_PER_FOLDER = 100;
const FILE_BYTES = 4096;
const ROUND_TRIP_MS = 40;
const BATCH_BLOBS = 100;
const TIMEOUT_MS = 120_000;

const numbered = (count) => Array.from({ length: count }, (_, index) => String(index).padStart(3, '0'));
const contentOf = (path) => noise(path, FILE_BYTES);

async function createCluster({ cleanup }) {
  const casd = cleanup.add(await startCasd());
  const client = cleanup.add(connect(casd.address));
  const folderOf = (folder) =>
    Object.fromEntries(numbered(FILES_PER_FOLDER).map((file) => [file, contentOf(`${folder}/${file}`)]));
  const spec = Object.fromEntries(numbered(FOLDERS).map((folder) => [folder, folderOf(folder)]));
  const { root, blobs } = encodeFolder(spec);
  // The last blob is the Tree, which no row reads.
  for (let start = 0; start < blobs.length - 1; start += 250) {
    const requests = blobs
      .slice(start, Math.min(start + 250, blobs.length - 1))
      .map((data) => ({ data, digest: digestOf(data).toMessage() }));
    const { responses } = await client.unary(Cas.batchUpdateBlobs, { requests });
    assert.ok(responses.every(({ status }) => !status?.code));
  }
  const paths = Object.entries(spec).flatMap(([folder, files]) =>
    Object.keys(files).map((file) => `${folder}/${file}`),
  );
  const slow = cleanup.add(await startDelayProxy(casd.port, { roundTripMs: ROUND_TRIP_MS }));
  return { casd, slow, root, paths };
}

const startClientd = async (bench, address) =>
  bench.watch(await startDaemon({ config: { clusters: { '': `grpc://${address}` } } }));

/** Starts a side, lends `use` the folder that shows `root`, and stops it. */
async function withMount(side, bench, address, root, use) {
  const start = {
    clientd: () => startClientd(bench, address),
    'buildbox-fuse': () => startBuildboxFuse(address, root),
    bb_clientd: () => startBbClientd(address),
  };
  const program = await start[side]();
  const inside = side === 'buildbox-fuse' ? '' : `cas/blobs/sha256/directory/${blobName(root)}`;
  try {
    return await use(join(program.mountPath, inside));
  } finally {
    await program.close();
  }
}

async function timeScript(folder, script, ...args) {
  const startMs = performance.now();
  const { stdout } = await run('bash', ['-eo', 'pipefail', '-c', `cd "$0"; ${script}`, folder, ...args], {
    timeoutMs: TIMEOUT_MS,
  });
  return { stdout, tookMs: performance.now() - startMs };
}

async function timeCat(folder, paths) {
  const list = join(temporaryDirectory('bench'), 'files');
  writeFileSync(list, paths.join('\n'));
  const { tookMs } = await timeScript(folder, 'xargs cat <"$1" >/dev/null', list);
  const { stdout } = await timeScript(folder, 'xargs cat <"$1" | md5sum', list);
  const expected = paths.reduce((hash, path) => hash.update(contentOf(path)), createHash('md5'));
  assert.equal(stdout.split(' ')[0], expected.digest('hex'));
  return tookMs;
}

async function timeFind(folder, folders, isAll) {
  const { stdout, tookMs } = await timeScript(
    folder,
    'find "$@" -type f | wc -l',
    ...(isAll ? ['.'] : folders),
  );
  assert.equal(Number(stdout), folders.length * FILES_PER_FOLDER);
  return tookMs;
}

/** clientd does all the items. The peers, which take the same time for each, do the first `sample`, scaled. */
function mountRow({ isSlow, itemsOf, sample, time, ...row }) {
  async function setUp(bench) {
    const { casd, slow, root, paths } = await bench.shared(createCluster);
    const items = itemsOf(paths);
    const side = (name) => () => {
      const some = name === 'clientd' ? items : items.slice(0, sample);
      const timeAll = async (folder) =>
        ((await time(folder, some, some === items)) * items.length) / some.length;
      return withMount(name, bench, (isSlow ? slow : casd).address, root, timeAll);
    };
    const names = ['clientd', 'buildbox-fuse', ...(hasBbClientd ? ['bb_clientd'] : [])];
    const sides = Object.fromEntries(names.map((name) => [name, side(name)]));
    if (isSlow) sides['a round trip each'] = async () => items.length * ROUND_TRIP_MS;
    return { sides };
  }
  return { rounds: 3, warmUpRounds: 0, ...row, setUp };
}

/** All that crosses the link counts, Directory messages and framing too. */
async function reportWaste(bench) {
  const { slow, root, paths } = await bench.shared(createCluster);
  const rankOf = (path) => noise(`rank ${path}`, 4).readUInt32BE();
  const ranked = paths.map((path) => [rankOf(path), path]).sort(([a], [b]) => a - b);
  const random = ranked.slice(0, paths.length / 100).map(([, path]) => path);
  const fast = bench.cleanup.add(await startDelayProxy((await bench.shared(createCluster)).casd.port));
  const wasteOf = (link, some) =>
    withMount('clientd', bench, link.address, root, async (folder) => {
      const before = await link.moved();
      await timeCat(folder, some);
      await sleep(10 * ROUND_TRIP_MS);
      return ((await link.moved()).downBytes - before.downBytes) / (some.length * FILE_BYTES) - 1;
    });
  const line = (what, waste, goal) =>
    `${what}: ${(100 * waste).toFixed(1)}% more than was read (under ${100 * goal}%: ${waste < goal ? 'met' : 'MISSED'})`;
  return [
    line('all 20,000 files', await wasteOf(slow, paths), 0.1),
    line('a random 1%', await wasteOf(fast, random), 4),
    line('a random 1%, sorted', await wasteOf(fast, random.toSorted()), 4),
  ];
}

async function timeBatchRead(client, paths) {
  const contents = paths.map(contentOf);
  const digests = contents.map((content) => digestOf(content).toMessage());
  const startMs = performance.now();
  const { responses } = await client.unary(Cas.batchReadBlobs, { digests });
  const tookMs = performance.now() - startMs;
  const byHash = new Map(responses.map(({ digest, data }) => [digest.hash, data]));
  digests.forEach(({ hash }, index) => assert.ok(contents[index].equals(byHash.get(hash))));
  return tookMs;
}

async function timeBatchUpdate(client, { length }) {
  const contents = Array.from({ length }, () => randomBytes(FILE_BYTES));
  const requests = contents.map((data) => ({ data, digest: digestOf(data).toMessage() }));
  const startMs = performance.now();
  const { responses } = await client.unary(Cas.batchUpdateBlobs, { requests });
  const tookMs = performance.now() - startMs;
  assert.equal(responses.filter(({ status }) => !status?.code).length, length);
  return tookMs;
}

function batchRow(name, method, time) {
  async function setUp(bench) {
    const { slow, paths } = await bench.shared(createCluster);
    const programs = {
      clientd: await startClientd(bench, slow.address),
      'buildbox-casd': await startCasdProxy(slow.address),
      ...(hasBbClientd && { bb_clientd: await startBbClientd(slow.address) }),
    };
    const targets = Object.entries(programs).map(([side, each]) => [
      side,
      bench.cleanup.add(each).socketPath,
    ]);
    const sideOf = ([side, target]) => {
      // With the default window of 64 KiB, a direct call would take several round trips.
      const client = bench.cleanup.add(connect(target, { 'grpc-node.flow_control_window': 16 << 20 }));
      // bb_clientd takes a round trip for each blob.
      const count = side === 'bb_clientd' ? BATCH_BLOBS / 10 : BATCH_BLOBS;
      let next = 0;
      return [
        side,
        async () => ((await time(client, paths.slice(next, (next += count)))) * BATCH_BLOBS) / count,
      ];
    };
    return { sides: Object.fromEntries([...targets, ['direct', slow.address]].map(sideOf)) };
  }
  const description = `${method} of 100 cold blobs of 4 KiB, at 40 ms (bb_clientd: 10, scaled)`;
  return { name, description, goals: { direct: 1.5 }, setUp };
}

export const coldTreeRows = [
  mountRow({
    name: 'cold-cat',
    description: 'read 20,000 lazy files of 4 KiB in a row, with no delay (peers: 2,000, scaled)',
    goals: { 'buildbox-fuse': 1 / 3 },
    itemsOf: (paths) => paths,
    sample: 2000,
    time: timeCat,
  }),
  mountRow({
    name: 'cold-cat-40ms',
    description: 'read 2,000 lazy files of 4 KiB in a row, at 40 ms (peers: 50, scaled)',
    goals: { 'a round trip each': 1 / 20 },
    isSlow: true,
    itemsOf: (paths) => paths.slice(0, 2000),
    sample: 50,
    time: timeCat,
  }),
  mountRow({
    name: 'cold-find-40ms',
    description: 'find 20,000 files in 200 lazy folders, at 40 ms (peers: 50 folders, scaled)',
    goals: { 'a round trip each': 1 / 10 },
    isSlow: true,
    itemsOf: () => numbered(FOLDERS),
    sample: 50,
    time: timeFind,
  }),
  {
    name: 'prefetch-waste',
    description: 'the bytes that cross the link, against those that are read',
    report: reportWaste,
  },
];

export const batchRows = [
  batchRow('batch-read-40ms', 'BatchReadBlobs', timeBatchRead),
  batchRow('batch-update-40ms', 'BatchUpdateBlobs', timeBatchUpdate),
];
