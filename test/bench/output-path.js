// A row that drives the Output Service at two sizes, to show that time and memory for a file do not grow.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { digestOf } from '../fixtures/blobs.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { OutputClient } from '../fixtures/output-client.js';

const SIZES = [100_000, 1_000_000];
const FILES_PER_CALL = 10_000;
const FILES_PER_FOLDER = 100;
const GOAL_RATIO = 12;
const GOAL_MIB = 500;

function filesFrom(first) {
  return Array.from({ length: FILES_PER_CALL }, (_, offset) => {
    const index = first + offset;
    const folder = Math.floor(index / FILES_PER_FOLDER);
    return [`k8-fastbuild/bin/${folder % 100}/package-${folder}/file-${index}.o`, digestOf(`${index}`)];
  });
}

async function measureAt(files) {
  // Staging asks the cluster nothing, so none has to listen.
  const daemon = await startDaemon({ config: { clusters: { '': 'unix:/nonexistent/cluster' } } });
  const client = connect(daemon.socketPath);
  const mib = (name) =>
    Number(
      new RegExp(`^${name}:\\s+(\\d+)`, 'm').exec(readFileSync(`/proc/${daemon.pid}/status`, 'utf8'))[1],
    ) / 1024;
  const result = { files, stageMs: 0, statMs: 0, anonymousMib: 0 };
  const sampler = setInterval(
    () => (result.anonymousMib = Math.max(result.anonymousMib, mib('RssAnon'))),
    20,
  );
  const timed = async (key, work) => {
    const startMs = performance.now();
    const value = await work();
    result[key] += performance.now() - startMs;
    return value;
  };
  try {
    const out = new OutputClient(client, daemon.mountPath);
    await out.start();
    for (let first = 0; first < files; first += FILES_PER_CALL) {
      const locators = Object.fromEntries(filesFrom(first));
      await timed('stageMs', () => out.stage(locators));
    }
    for (let first = 0; first < files; first += FILES_PER_CALL) {
      const expected = filesFrom(first);
      const found = await timed('statMs', () => out.stat(...expected.map(([path]) => path)));
      assert.ok(expected.every(([, digest], index) => digest.equals(found[index])));
    }
    return { ...result, residentMib: mib('VmHWM') };
  } finally {
    clearInterval(sampler);
    client.close();
    await daemon.close();
  }
}

const verdict = (isMet) => (isMet ? 'met' : 'MISSED');

async function report() {
  const results = [];
  for (const files of SIZES) results.push(await measureAt(files));
  const [small, large] = results;
  const ratio = (large.stageMs + large.statMs) / (small.stageMs + small.statMs);
  const describe = ({ files, stageMs, statMs, anonymousMib, residentMib }) =>
    `  ${files} files: stage ${stageMs.toFixed(0)} ms, BatchStat ${statMs.toFixed(0)} ms, ` +
    `peak ${anonymousMib.toFixed(0)} MiB (${residentMib.toFixed(0)} with mapped files)`;
  return [
    ...results.map(describe),
    `  ${ratio.toFixed(1)}x the time (${GOAL_RATIO}x: ${verdict(ratio <= GOAL_RATIO)}); ` +
      `${GOAL_MIB} MiB with mapped files: ${verdict(large.residentMib < GOAL_MIB)}`,
  ];
}

export const outputPathRows = [
  { name: 'output-path', description: 'stage and BatchStat 100,000 files, and 1,000,000', report },
];
