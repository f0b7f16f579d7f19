// Runs the sets of tests that are named as arguments, and ends with one line of totals for them all.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import TestReporter from './test-reporter.cjs';
import { locateTool } from './test-tools.js';

const root = fileURLToPath(new URL('..', import.meta.url));

const MOUNT_TESTS = ['test/fuse/cas.test.js', 'test/fuse/scratch.test.js'];

const SETS = {
  all: { files: ['test/**/*.test.js'] },
  // Each layer by itself, and a taste of the mount.
  quick: {
    files: [
      'test/{base,cache,config,grpc,reapi,store,upstream,vfs}/*.test.js',
      'test/cli/main.test.js',
      ...MOUNT_TESTS,
      'test/outputs/output-paths.test.js',
    ],
    ignore: ['test/grpc/operations-service.test.js', 'test/store/{crash,model}.test.js'],
  },
  // What leans most on Node itself: native addons, node:zlib's zstd, HTTP/2, workers and the mount.
  lts: {
    node: 'node-lts',
    files: ['test/{store,reapi,grpc}/*.test.js', ...MOUNT_TESTS],
  },
};

const ONE_FAILURE = { passes: 0, failures: 1, pending: 0 };

function runSet(name, totalsFile) {
  const { node, files, ignore = [] } = SETS[name];
  const { path, problem } = node ? locateTool(node) : { path: process.execPath };
  // Mocha would only warn of a file that has been renamed.
  const missing = files.find((file) => !file.includes('*') && !existsSync(join(root, file)));
  if (problem || missing) {
    console.log(`Cannot run the set "${name}": ${problem ?? `${missing} is missing`}`);
    return ONE_FAILURE;
  }
  const version = spawnSync(path, ['--version'], { encoding: 'utf8' }).stdout?.trim();
  console.log(`Running the set "${name}" on Node ${version}`);

  const args = ['node_modules/mocha/bin/mocha.js', '--exit', '--reporter', './scripts/test-reporter.cjs'];
  args.push('--reporter-option', `totalsFile=${totalsFile}`);
  args.push(...ignore.map((pattern) => `--ignore=${pattern}`), ...files);
  rmSync(totalsFile, { force: true });
  const { status, signal } = spawnSync(path, args, { cwd: root, stdio: 'inherit' });

  const totals = existsSync(totalsFile) ? JSON.parse(readFileSync(totalsFile, 'utf8')) : undefined;
  if (totals && (status === 0 || totals.failures > 0)) return totals;
  console.log(`The set "${name}" ended early, with ${signal ?? status}`);
  return { ...ONE_FAILURE, ...totals, failures: 1 };
}

const names = process.argv.slice(2);
if (names.length === 0 || !names.every((name) => Object.hasOwn(SETS, name))) {
  console.error(`Name one or more sets of tests: ${Object.keys(SETS).join(', ')}`);
  process.exit(2);
}

const directory = mkdtempSync(join(tmpdir(), 'clientd-totals-'));
const sum = { passes: 0, failures: 0, pending: 0 };
for (const name of names) {
  const totals = runSet(name, join(directory, 'totals.json'));
  for (const key of Object.keys(sum)) sum[key] += totals[key];
}
rmSync(directory, { recursive: true });
console.log(TestReporter.describeTotals(sum));
process.exitCode = sum.failures > 0 ? 1 : 0;
