// Runs the sets of tests that are named as arguments, a few files at a time, and ends with one line of totals.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, mkdtempSync, openSync, readFileSync, readdirSync, rmSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import TestReporter from './test-reporter.cjs';
import { locateTool } from './test-tools.js';

const root = fileURLToPath(new URL('..', import.meta.url));

/** One more than the cores, since many tests wait for timers. */
const JOBS = Math.min(availableParallelism() + 1, 4);
const JOB_TIMEOUT_MS = 900_000;
/** Each file of these is a process of its own, and they start in this order. Any other folder is one process. */
const SLOW_FOLDERS = ['e2e', 'stress', 'protocol', 'outputs', 'fuse', 'cli'];
const MOUNT_TESTS = /^fuse\/(cas|scratch)\.test/;

const SETS = {
  all: { takes: () => true },
  // Each layer by itself, and a taste of the mount.
  quick: {
    takes: (file) =>
      (/^(base|cache|config|grpc|http|insight|reapi|store|upstream|vfs)\/|^cli\/main|^outputs\/output-paths/.test(
        file,
      ) &&
        !/^grpc\/operations-service|^store\/(crash|model)/.test(file)) ||
      MOUNT_TESTS.test(file),
  },
  // What leans most on Node itself: native addons, node:zlib's zstd, HTTP/2, workers and the mount.
  lts: { node: 'node-lts', takes: (file) => /^(store|reapi|grpc)\//.test(file) || MOUNT_TESTS.test(file) },
};

const ONE_FAILURE = { passes: 0, failures: 1, pending: 0 };

function jobsOf(set) {
  const rank = (file) => SLOW_FOLDERS.indexOf(file.split('/')[0]) + 1 || Infinity;
  const all = readdirSync(join(root, 'test'), { recursive: true }).filter((file) =>
    file.endsWith('.test.js'),
  );
  const jobs = new Map();
  for (const file of all
    .filter(SETS[set].takes)
    .sort()
    .sort((a, b) => Math.sign(rank(a) - rank(b)) || 0)) {
    const name = rank(file) < Infinity ? file : `${dirname(file)}/`;
    if (!jobs.has(name)) jobs.set(name, { set, name, files: [] });
    jobs.get(name).files.push(join('test', file));
  }
  return [...jobs.values()];
}

/** Gives the job's totals, and what it printed. */
async function runJob({ set, files }, scratch) {
  const { node } = SETS[set];
  const { path, problem } = node ? locateTool(node) : { path: process.execPath };
  if (problem) return { totals: ONE_FAILURE, output: problem };

  const [totalsFile, outputFile] = [`${scratch}.json`, `${scratch}.log`];
  const args = ['node_modules/mocha/bin/mocha.js', '--exit'];
  args.push('--reporter', './scripts/test-reporter.cjs', '--reporter-option', `totalsFile=${totalsFile}`);
  // A file, since a pipe would stay open for as long as any process that a test left behind.
  const fd = openSync(outputFile, 'w');
  const child = spawn(path, [...args, ...files], {
    cwd: root,
    stdio: ['ignore', fd, fd],
    timeout: JOB_TIMEOUT_MS,
  });
  const [status, signal] = await once(child, 'exit');
  closeSync(fd);

  const output = readFileSync(outputFile, 'utf8');
  const totals = existsSync(totalsFile) ? JSON.parse(readFileSync(totalsFile, 'utf8')) : undefined;
  if (totals && (status === 0 || totals.failures > 0)) return { totals, output };
  return {
    totals: { ...ONE_FAILURE, ...totals, failures: 1 },
    output: `${output}It ended early, with ${signal ?? status}`,
  };
}

const names = process.argv.slice(2);
if (names.length === 0 || !names.every((name) => Object.hasOwn(SETS, name))) {
  console.error(`Name one or more sets of tests: ${Object.keys(SETS).join(', ')}`);
  process.exit(2);
}

const directory = mkdtempSync(join(tmpdir(), 'clientd-totals-'));
const sum = { passes: 0, failures: 0, pending: 0 };
const failed = [];
const jobs = names.flatMap(jobsOf).entries();

async function work() {
  for (const [index, job] of jobs) {
    const startMs = performance.now();
    const { totals, output } = await runJob(job, join(directory, `${index}`));
    for (const key of Object.keys(sum)) sum[key] += totals[key];
    const name = SETS[job.set].node ? `${job.name} on ${SETS[job.set].node}` : job.name;
    const seconds = Math.round((performance.now() - startMs) / 1000);
    console.log(`${totals.failures > 0 ? 'FAIL' : 'ok  '} ${name} (${totals.passes} in ${seconds} s)`);
    if (totals.failures > 0) failed.push(name);
    const shown = totals.failures > 0 ? [output] : (output.match(/^Skipped .*/gm) ?? []);
    for (const text of shown) console.log(text.replace(/^/gm, '     '));
  }
}

await Promise.all(Array.from({ length: JOBS }, work));
rmSync(directory, { recursive: true });
if (failed.length > 0) console.log(`Failures in: ${failed.join(', ')}`);
console.log(TestReporter.describeTotals(sum));
process.exitCode = sum.failures > 0 ? 1 : 0;
