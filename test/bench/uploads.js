// A row in which real Bazel fills a cache through a slow uplink.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { startCasd } from '../fixtures/casd.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { sharedWorkspace } from './builds.js';

const ACTIONS = 25;
const TARGET = ['//:fanout', `--//:actions=${ACTIONS}`, '--//:files=8', '--//:file_kb=256'];

function hashOutputs({ bin }) {
  const hash = createHash('sha256');
  const names = readdirSync(join(bin, 'fanout'), { recursive: true }).filter((name) => name.endsWith('.bin'));
  for (const name of names.sort()) hash.update(readFileSync(join(bin, 'fanout', name)));
  return hash.digest('hex');
}

async function setUp(bench) {
  const { cleanup } = bench;
  const workspace = bench.shared(sharedWorkspace);
  const casd = cleanup.add(await startCasd());
  const link = cleanup.add(await startDelayProxy(casd.port, { roundTripMs: 40, upBitsPerSecond: 10e6 }));
  const start = async (cluster) =>
    cleanup.add(await startDaemon({ config: { mount: false, clusters: { '': cluster } } }));
  const daemon = bench.watch(await start({ url: link.url, uploads: 'background' }));
  const flush = (...flags) =>
    daemon.run(daemon.node, [join(daemon.project, 'dist/cli/main.js'), 'flush', ...flags], {
      timeoutMs: 120_000,
    });

  async function build(salt, flags) {
    await workspace.run(['clean']);
    const startMs = performance.now();
    const { stderr } = await workspace.run(['build', `--//:salt=${salt}`, ...flags, ...TARGET]);
    return { durationMs: performance.now() - startMs, stderr };
  }

  let salt = 0;
  let outputs;
  return {
    sides: {
      async clientd() {
        // To send every round's 50 MiB would take 42 s each.
        await flush('--discard');
        const { durationMs, stderr } = await build(++salt, [`--remote_cache=${daemon.url}`]);
        assert.doesNotMatch(stderr, /remote cache hit|WARNING: Remote Cache/);
        outputs = hashOutputs(workspace);
        return durationMs;
      },
      'no cache': async () => (await build(salt, [])).durationMs,
    },
    async notes() {
      const startMs = performance.now();
      await flush();
      const seconds = (performance.now() - startMs) / 1000;
      const { stderr } = await build(salt, [`--remote_cache=${(await start(casd.url)).url}`]);
      assert.match(stderr, new RegExp(` ${ACTIONS} remote cache hit`));
      assert.equal(hashOutputs(workspace), outputs);
      await workspace.run(['clean']);
      return [
        `The last round's flush took ${seconds.toFixed(0)} s. A second daemon then got all ${ACTIONS} hits.`,
      ];
    },
  };
}

export const uploadRow = {
  name: 'bazel-uploads',
  description: 'Bazel runs 25 actions and uploads their 50 MiB in the background, at 40 ms and 10 Mbit/s up',
  goals: { 'no cache': 1.2 },
  rounds: 9,
  warmUpRounds: 1,
  setUp,
};
