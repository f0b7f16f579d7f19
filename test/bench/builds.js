// Rows in which real Bazel builds 2,000 cached files, 500 MiB in all, after a clean.
import assert from 'node:assert/strict';
import { BazelWorkspace, flagsFor } from '../fixtures/bazel.js';
import { startCasd } from '../fixtures/casd.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startDelayProxy } from '../fixtures/delay-proxy.js';
import { hasBbClientd, startBbClientd } from './peers.js';

const ACTIONS = 200;
export const FANOUT = ['//:fanout', `--//:actions=${ACTIONS}`, '--//:files=10', '--//:file_kb=256'];

export const sharedWorkspace = ({ cleanup }) => cleanup.add(new BazelWorkspace());

async function fillCluster({ cleanup, shared }) {
  const casd = cleanup.add(await startCasd());
  const workspace = shared(sharedWorkspace);
  await workspace.run(['clean']);
  await workspace.run(['build', `--remote_cache=${casd.url}`, ...FANOUT]);
  await workspace.run(['clean']);
  return casd;
}

/** A side for each set of flags. They share one Bazel server, so that none has a warmer JVM. */
export function cachedBuilds(bench, flagsBySide) {
  const workspace = bench.shared(sharedWorkspace);
  const build = (flags) => async () => {
    const startMs = performance.now();
    const { stderr } = await workspace.run(['build', ...flags, ...FANOUT]);
    const durationMs = performance.now() - startMs;
    assert.match(stderr, new RegExp(` ${ACTIONS} remote cache hit`));
    await workspace.run(['clean', ...flags]);
    return durationMs;
  };
  return {
    sides: Object.fromEntries(Object.entries(flagsBySide).map(([side, flags]) => [side, build(flags)])),
  };
}

function fanoutRow({ roundTripMs, downloads, ...row }) {
  async function setUp(bench) {
    const { cleanup } = bench;
    const casd = await bench.shared(fillCluster);
    const cluster = roundTripMs ? cleanup.add(await startDelayProxy(casd.port, { roundTripMs })) : casd;
    const daemon = bench.watch(cleanup.add(await startDaemon({ config: { clusters: { '': cluster.url } } })));
    const flags = { clientd: flagsFor(daemon, { execution: false }) };
    for (const mode of downloads)
      flags[mode] = [`--remote_cache=${cluster.url}`, `--remote_download_${mode}`];
    if (hasBbClientd)
      flags.bb_clientd = flagsFor(cleanup.add(await startBbClientd(cluster.address)), { execution: false });
    return cachedBuilds(bench, flags);
  }
  return { ...row, rounds: 5, setUp };
}

export const buildRows = [
  fanoutRow({
    name: 'bazel-cached',
    description: 'Bazel builds 2,000 cached files of 256 KiB after a clean, against its own download modes',
    downloads: ['minimal', 'all'],
    goals: { minimal: 1.1, all: 1 / 2 },
  }),
  fanoutRow({
    name: 'bazel-cached-40ms',
    description: 'the same at 40 ms, not for the first time',
    roundTripMs: 40,
    downloads: ['minimal'],
    warmUpRounds: 1,
    goals: { minimal: 1 / 2 },
  }),
];
