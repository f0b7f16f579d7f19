// Rows that read files which are in the store: staged in an output path, as Bazel would, against the same on the disk.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { encode, re } from '#clientd/reapi/messages.js';
import {
  assertAllOk,
  blobOf,
  diskFolder,
  mapSides,
  outputClient,
  shellIn,
  startCluster,
  startMounts,
  upload,
} from './mounts.js';
import { startBuildboxFuse } from './peers.js';

const FOLDERS = 200;
const FILES_PER_FOLDER = 100;
const FILE_BYTES = 4096;
const LARGE_BYTES = 512 * 1024 * 1024;
const CAT = 'xargs cat <"$2"';

const numbered = (count) => Array.from({ length: count }, (_, index) => String(index).padStart(3, '0'));
const nodesOf = (entries) => entries.map(({ name, digest }) => ({ name, digest: digest.toMessage() }));

function createFolder(name) {
  const files = numbered(FILES_PER_FOLDER).map((file) => ({
    name: file,
    path: `${name}/${file}`,
    ...blobOf(randomBytes(FILE_BYTES)),
  }));
  return { name, files, ...blobOf(encode(re.Directory, { files: nodesOf(files) })) };
}

/** Gives the path of a new output path with these files. */
async function stage(daemon, locators, cleanup) {
  const out = outputClient(daemon, cleanup);
  await out.start();
  assertAllOk({ responses: (await out.tryStage(locators)).map((status) => ({ status })) });
  await out.finish();
  return out.path;
}

async function createTrees({ cleanup }) {
  const cluster = await startCluster({ cleanup });
  const folders = numbered(FOLDERS).map(createFolder);
  const files = folders.flatMap((folder) => folder.files);
  const root = blobOf(encode(re.Directory, { directories: nodesOf(folders) }));
  await upload(cluster, [...files, ...folders, root]);

  const disk = diskFolder(cleanup);
  for (const { path, data } of files) {
    mkdirSync(dirname(join(disk, path)), { recursive: true });
    writeFileSync(join(disk, path), data);
  }
  const list = join(diskFolder(cleanup), 'files');
  writeFileSync(list, files.map(({ path }) => `${path}\n`).join(''));

  const locators = Object.fromEntries(files.map(({ path, digest }) => [path, digest]));
  const daemons = await startMounts(cluster, cleanup);
  const trees = { disk };
  for (const [name, daemon] of Object.entries(daemons)) trees[name] = await stage(daemon, locators, cleanup);
  trees['buildbox-fuse'] = cleanup.add(await startBuildboxFuse(cluster.address, root.digest)).mountPath;
  const download = 'xargs -P 8 -n 500 cat <"$2" >/dev/null';
  await Promise.all(Object.values(trees).map((tree) => shellIn(tree, download, list)));
  return { trees, list, daemons, locators };
}

/** Sides that run `script` in each tree, once `check` has printed the same in all. */
async function readingSides(trees, { script, check }, ...args) {
  const expected = await shellIn(trees.disk, check, ...args);
  for (const [name, tree] of Object.entries(trees))
    assert.equal(await shellIn(tree, check, ...args), expected, `${name} differs from the disk`);
  return mapSides(trees, (_, name) => () => shellIn(trees[name], `${script} >/dev/null`, ...args));
}

function warmRow({ script, check, ...row }) {
  async function setUp(bench) {
    const { trees, list, daemons } = await bench.shared(createTrees);
    bench.watch(daemons.clientd);
    return { sides: await readingSides(trees, { script, check }, list) };
  }
  return { goals: { disk: 1.1, 'buildbox-fuse': 1 }, ...row, setUp };
}

async function setUpFreshMount(bench) {
  const { trees: warm, list, daemons, locators } = await bench.shared(createTrees);
  const { clientd, bb_clientd: peer } = daemons;
  const trees = { clientd: warm.clientd, disk: warm.disk, ...(peer && { bb_clientd: warm.bb_clientd }) };
  await bench.watch(clientd).restart();
  return {
    sides: await readingSides(trees, { script: CAT, check: `${CAT} | sha256sum` }, list),
    async beforeEach(name) {
      if (name === 'clientd') await clientd.restart();
      // The peer keeps running, and gets names that the kernel has not seen.
      if (name === 'bb_clientd') trees[name] = await stage(peer, locators, bench.cleanup);
    },
  };
}

async function setUpLargeRead(bench) {
  const { cleanup } = bench;
  const cluster = await startCluster(bench);
  const trees = { disk: diskFolder(cleanup) };
  const data = Buffer.alloc(LARGE_BYTES, randomBytes(1_000_003));
  writeFileSync(join(trees.disk, 'large'), data);
  const large = await cluster.client.put(data);
  const daemons = await startMounts(cluster, cleanup);
  bench.watch(daemons.clientd);
  for (const [name, daemon] of Object.entries(daemons)) trees[name] = await stage(daemon, { large }, cleanup);
  return { sides: await readingSides(trees, { script: 'cat large', check: 'cksum large' }) };
}

export const warmTreeRows = [
  warmRow({
    name: 'warm-stat',
    description: 'list and stat 20,000 lazy files in 200 folders',
    script: 'find . -type f -printf "%s %p\\n"',
    check: 'find . -type f -printf "%s %p\\n" | sort | sha256sum',
  }),
  warmRow({
    name: 'warm-cat',
    description: 'read 20,000 lazy files of 4 KiB, each read before',
    script: CAT,
    check: `${CAT} | sha256sum`,
    rounds: 7,
    warmUpRounds: 0,
  }),
  {
    name: 'fresh-cat',
    description: 'read those files after a restart: in the store, but not in the kernel',
    goals: { disk: 3 },
    rounds: 3,
    warmUpRounds: 0,
    setUp: setUpFreshMount,
  },
  {
    name: 'warm-large',
    description: 'read a lazy file of 512 MiB, read before',
    goals: { disk: 1.1 },
    setUp: setUpLargeRead,
  },
];
