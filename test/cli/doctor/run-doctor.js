import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { run } from '../../fixtures/child.js';
import { skip } from '../../fixtures/tools.js';

const MAIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));

/** Small enough for any disk that the tests run on. */
export const SMALL_CACHE = { maxSize: '64MiB' };

function parse({ code, stdout, stderr }) {
  assert.match(stdout, /^\{/, stderr);
  const report = JSON.parse(stdout);
  const findings = report.checks.flatMap((check) => check.findings);
  for (const { remedy } of findings) assert.ok(remedy);
  assert.equal(code, findings.length === 0 ? 0 : 1);
  assert.equal(report.ok, findings.length === 0);
  const ids = findings.map(({ id }) => id);
  // Most tests need no daemon.
  return { ...report, findings, ids, others: ids.filter((id) => id !== 'socket-absent') };
}

/** Runs `clientd doctor --json` as the user of a daemon from daemon.js, which need not be running. */
export async function runDoctor(daemon, args = [], options = {}) {
  const child = daemon.spawnClientd(['doctor', '--json', '--config', daemon.configFile, ...args], options);
  const { code } = await child.wait(60_000);
  return parse({ code, stdout: child.stdout, stderr: child.stderr });
}

export function requireNamespaces(context) {
  if (process.getuid() !== 0 || spawnSync('unshare', ['--mount', '--net', 'true']).status !== 0) {
    skip(context, 'it needs root, to make mount and network namespaces');
  }
}

/** The same, after a shell script, in private mount and network namespaces that no query can leave. */
export async function runDoctorApart(daemon, script) {
  const doctor = [process.execPath, MAIN, 'doctor', '--json', '--config', daemon.configFile];
  const shell = ['sh', '-ec', `mount -t tmpfs none /run\n${script}\nexec "$@"`, 'sh', ...doctor];
  const options = { env: { PATH: process.env.PATH, HOME: daemon.home }, cwd: '/', check: false };
  return parse(await run('unshare', ['--mount', '--net', '--propagation=private', ...shell], options));
}
