// Rows that drive the Output Service. Requests are encoded, and answers checked, outside the timed part.
import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { outputServiceRev2, unpack } from '#clientd/reapi/messages.js';
import { BazelOutputService } from '#clientd/reapi/methods.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { fileLocator } from '../fixtures/output-client.js';
import { memoryMib } from './bench.js';
import {
  assertAllOk,
  blobOf,
  diskFolder,
  mapSides,
  outputClient,
  shellIn,
  startCluster,
  startMounts,
  untilIdle,
  upload,
} from './mounts.js';

const FILES = 100_000;
const FILES_PER_CALL = 10_000;
const FILES_PER_FOLDER = 100;
const FLAT = 1.2;

function inPackages(index) {
  const folder = Math.floor(index / FILES_PER_FOLDER);
  return `k8-fastbuild/bin/${folder % 100}/package-${folder}/file-${index}.o`;
}

const inOneFolder = (index) => `k8-fastbuild/bin/file-${index}.o`;

/** The files of one call after another. */
function* batchesOf(count, pathOf) {
  for (let first = 0; first < count; first += FILES_PER_CALL) {
    yield Array.from({ length: FILES_PER_CALL }, (_, offset) => ({
      path: pathOf(first + offset),
      ...blobOf(Buffer.from(`${first + offset}`)),
    }));
  }
}

async function timeMs(work) {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}

/** Makes a call for each batch, and gives the time that the daemon took. */
async function timeCalls(out, method, batches, requestOf, check) {
  const raw = {
    path: method.path,
    requestSerialize: (bytes) => bytes,
    responseDeserialize: (bytes) => bytes,
  };
  // No pause between two calls, in which a daemon could catch up unseen.
  const requests = Array.from(batches(), (files) =>
    method.requestSerialize({ buildId: out.buildId, ...requestOf(files) }),
  );
  const answers = [];
  const tookMs = await timeMs(async () => {
    for (const request of requests) answers.push(await out.client.unary(raw, request));
  });
  for (const files of batches()) {
    const answer = method.responseDeserialize(answers.shift());
    assert.equal(answer.responses.length, files.length);
    check(answer, files);
  }
  return tookMs;
}

function timeStaging(out, batches) {
  const requestOf = (files) => ({
    artifacts: files.map(({ path, digest }) => ({ path, locator: fileLocator(digest) })),
  });
  return timeCalls(out, BazelOutputService.stageArtifacts, batches, requestOf, assertAllOk);
}

function timeBatchStat(out, batches) {
  const requestOf = (files) => ({ paths: files.map(({ path }) => path) });
  return timeCalls(out, BazelOutputService.batchStat, batches, requestOf, ({ responses }, files) => {
    for (const [index, { stat }] of responses.entries()) {
      const { digest } = unpack(outputServiceRev2.FileArtifactLocator, stat.file.locator);
      assert.equal(digest.hash, files[index].digest.hash);
    }
  });
}

async function createFiles({ cleanup }) {
  const all = [...batchesOf(FILES, inPackages)];
  const disk = diskFolder(cleanup);
  for (const [index, { path }] of all.flat().entries()) {
    if (index % FILES_PER_FOLDER === 0) mkdirSync(dirname(join(disk, path)), { recursive: true });
    writeFileSync(join(disk, path), '');
  }
  return { batches: () => all, disk };
}

/** `side(out, batches, daemon)` gets an output path with a running build, in which the files are staged. */
function serviceRow({ side, needsBlobs = false, ...row }) {
  async function setUp(bench) {
    const { batches, disk } = await bench.shared(createFiles);
    const cluster = await startCluster(bench);
    if (needsBlobs) await upload(cluster, batches().flat());
    const daemons = await startMounts(cluster, bench.cleanup);
    bench.watch(daemons.clientd);
    const outs = mapSides(daemons, (daemon) => outputClient(daemon, bench.cleanup));
    for (const out of Object.values(outs)) {
      await out.start();
      await timeStaging(out, batches);
    }
    return {
      sides: {
        ...mapSides(outs, (out, name) => () => side(out, batches, daemons[name])),
        'find -ls': () => shellIn(disk, 'find . -ls >/dev/null'),
      },
      async notes() {
        // No side has gained by losing files.
        for (const out of Object.values(outs)) await timeBatchStat(out, batches);
        return [];
      },
    };
  }
  return { goals: { 'find -ls': 1 }, rounds: 5, warmUpRounds: 1, ...row, setUp };
}

/** The time for a file in an empty daemon, at a size and at a tenth of it. */
function flatnessRow({ files, pathOf, lists = false, ...row }) {
  function setUp(bench) {
    const notes = new Map();
    const sideOf = (count) => async () => {
      const cleanup = new Cleanup();
      try {
        // Staging asks the cluster nothing, so none has to listen.
        const config = { clusters: { '': 'unix:/nonexistent/cluster' } };
        const daemon = bench.watch(cleanup.add(await startDaemon({ config })));
        const out = outputClient(daemon, cleanup);
        await out.start();
        const batches = () => batchesOf(count, pathOf);
        const times = {
          stage: await timeStaging(out, batches),
          BatchStat: await timeBatchStat(out, batches),
        };
        if (lists) {
          const script = 'find . -type f -ls | wc -l';
          times.find = await timeMs(async () => assert.equal(Number(await shellIn(out.path, script)), count));
        }
        const micros = mapSides(times, (tookMs) => (1000 * tookMs) / count);
        const parts = Object.entries(micros).map(([name, value]) => `${name} ${value.toFixed(1)} µs`);
        notes.set(count, `${count} files: ${parts.join(', ')}; then ${memoryMib(daemon.pid).toFixed(0)} MiB`);
        return Object.values(micros).reduce((sum, value) => sum + value);
      } finally {
        await cleanup.run();
      }
    };
    return {
      sides: { clientd: sideOf(files), 'a tenth': sideOf(files / 10) },
      notes: () => [...notes.values()],
    };
  }
  return { unit: 'µs', goals: { 'a tenth': FLAT }, warmUpRounds: 0, ...row, setUp };
}

/** A side that stages every so many of the files again, and times the next StartBuild. */
const timeStartAfter = (stride) => async (out, batches, daemon) => {
  const files = batches().flat();
  await timeStaging(out, () => [files.filter((_, index) => index % stride === 0)]);
  await out.finish();
  await untilIdle(daemon);
  return timeMs(() => out.start());
};

export const outputPathRows = [
  serviceRow({
    name: 'stage',
    description: 'StageArtifacts of 100,000 files, after a clean',
    rounds: 3,
    warmUpRounds: 0,
    async side(out, batches, daemon) {
      await out.finish();
      await out.clean();
      await untilIdle(daemon);
      await out.start();
      return timeStaging(out, batches);
    },
  }),
  serviceRow({ name: 'batch-stat', description: 'BatchStat of 100,000 files', side: timeBatchStat }),
  serviceRow({
    name: 'start-build',
    description: 'StartBuild in an output path with 100,000 files, after a build that changed every folder',
    needsBlobs: true,
    side: timeStartAfter(FILES_PER_FOLDER),
  }),
  serviceRow({
    name: 'start-build-small',
    description: 'the same after a build that changed 10 of the 1,000 folders',
    needsBlobs: true,
    side: timeStartAfter(100 * FILES_PER_FOLDER),
  }),
  flatnessRow({
    name: 'flat-folder',
    description: 'stage, BatchStat and list 100,000 files in one folder: the time for each',
    files: 100_000,
    pathOf: inOneFolder,
    lists: true,
    rounds: 3,
  }),
  flatnessRow({
    name: 'flat-output-path',
    description: 'stage and BatchStat 1,000,000 files in an output path: the time for each',
    files: 1_000_000,
    pathOf: inPackages,
    rounds: 1,
  }),
];
