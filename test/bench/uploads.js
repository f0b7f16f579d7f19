// Rows in which real Bazel fills a cache through a slow uplink.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { startCasd } from '../fixtures/casd.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { sharedWorkspace } from './builds.js';

const ACTIONS = 25;
const TARGET = ['//:fanout', `--//:actions=${ACTIONS}`, '--//:files=8', '--//:file_kb=256'];

function hashOutputs({ bin }) {
  const hash = createHash('sha256');
  const names = readdirSync(join(bin, 'fanout'), { recursive: true }).filter((name) => name.endsWith('.bin'));
  for (const name of names.sort()) hash.update(readFileSync(join(bin, 'fanout', name)));
  return hash.digest('hex');
}

async function setUp(bench, workFlags) {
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
    const { stderr } = await workspace.run(['build', `--//:salt=${salt}`, ...workFlags, ...flags, ...TARGET]);
    return { durationMs: performance.now() - startMs, stderr };
  }

  const diskCache = temporaryDirectory('disk-cache');
  cleanup.add({ close: () => removeTemporary(diskCache) });

  let salt = 0;
  return {
    // To send every round's 50 MiB would take 42 s each, and slow the other sides.
    beforeEach: () => flush('--discard'),
    sides: {
      async clientd() {
        const { durationMs, stderr } = await build(++salt, [`--remote_cache=${daemon.url}`]);
        assert.doesNotMatch(stderr, /remote cache hit|WARNING: Remote Cache/);
        return durationMs;
      },
      'no cache': async () => (await build(salt, [])).durationMs,
      '--disk_cache': async () => (await build(++salt, [`--disk_cache=${diskCache}`])).durationMs,
    },
    async notes() {
      await flush('--discard');
      await build(++salt, [`--remote_cache=${daemon.url}`]);
      const outputs = hashOutputs(workspace);
      const startMs = performance.now();
      await flush();
      const seconds = (performance.now() - startMs) / 1000;
      const { stderr } = await build(salt, [`--remote_cache=${(await start(casd.url)).url}`]);
      assert.match(stderr, new RegExp(` ${ACTIONS} remote cache hit`));
      assert.equal(hashOutputs(workspace), outputs);
      await workspace.run(['clean']);
      return [
        `A flush after one more build took ${seconds.toFixed(0)} s. A second daemon then got all ${ACTIONS} hits.`,
      ];
    },
  };
}

const row = { goals: { 'no cache': 1.2 }, warmUpRounds: 1 };

export const uploadRows = [
  {
    ...row,
    name: 'bazel-uploads-waiting',
    description:
      'Bazel runs 25 actions that each wait a second, and uploads their 50 MiB in the background, at 40 ms and 10 Mbit/s up',
    rounds: 3,
    setUp: (bench) => setUp(bench, ['--//:wait_s=1']),
  },
  {
    ...row,
    name: 'bazel-uploads-busy',
    description: 'the same, with actions that each compute for about a second',
    rounds: 3,
    setUp: (bench) => setUp(bench, ['--//:work_mb=500']),
  },
  {
    ...row,
    name: 'bazel-uploads-instant',
    description: 'the same, with actions that do nothing but write their outputs',
    rounds: 5,
    setUp: (bench) => setUp(bench, []),
  },
];
