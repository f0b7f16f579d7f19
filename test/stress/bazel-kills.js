import assert from 'node:assert/strict';
import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { asText, readOutputs } from '../fixtures/bazel-outputs.js';
import { BazelWorkspace, flagsFor } from '../fixtures/bazel.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { startKeptDaemon } from '../fixtures/kept-daemon.js';
import { eventually } from '../fixtures/mounted-daemon.js';

const TARGETS = [
  '//:remote_step',
  '//:fanout_sum',
  '//:slow',
  '//:held',
  '--//:large_mb=2',
  '--//:sleep=2',
  '--jobs=4',
];
/** By default Bazel tries for 3 s, which a start on a loaded machine can exceed. */
const PATIENT = '--remote_retries=10';
/** The kills come after this many remote actions have been asked for. */
const KILL_AFTER_ACTIONS = [2, 12, 24];

/** A sandboxed action that keeps its output open and reads a lazy input until the kills are over. */
function heldRule(gate) {
  const cmd = `exec >"$1"; echo first; until [ -e ${gate} ]; do cat $SRCS >/dev/null; sleep 0.1; done; cat $SRCS`;
  return `gen(name = "held", srcs = [":plain"], cmd = '${cmd}', tags = ["no-remote"])\n`;
}

async function run(cleanup) {
  const casd = cleanup.add(await startCasd({ execution: true }));
  const cluster = cleanup.add(await FaultyCluster.start(casd.url));
  const daemon = cleanup.add(await startKeptDaemon({ config: { clusters: { '': cluster.url } } }));
  const workspace = cleanup.add(new BazelWorkspace());
  const gate = join(workspace.outputBase, 'gate');
  appendFileSync(join(workspace.path, 'BUILD'), heldRule(gate));

  const build = workspace.spawn(['build', ...flagsFor(daemon), PATIENT, ...TARGETS]);
  for (const actions of KILL_AFTER_ACTIONS) {
    await eventually('the build got on', () => build.status || cluster.calls('execute') >= actions, 120_000);
    await sleep(50);
    await daemon.replace();
  }
  writeFileSync(gate, '');
  assert.equal((await build.wait(240_000)).code, 0, build.stderr);
  const outputs = asText(await readOutputs(workspace));

  await workspace.run(['clean', ...flagsFor(daemon)]);
  await workspace.run(['build', ...TARGETS, '--remote_download_all']);
  assert.deepEqual(outputs, asText(await readOutputs(workspace)));
  return [
    `${/\d+ processes: .*\./.exec(build.stderr)[0]} The outputs equal those of a build without clientd`,
  ];
}

export const bazelKills = {
  name: 'bazel-kills',
  description: 'a Bazel build with local and remote actions, through three kills',
  needsTakeover: true,
  async run() {
    const cleanup = new Cleanup();
    return run(cleanup).finally(() => cleanup.run());
  },
};
