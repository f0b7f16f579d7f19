// What the rows about the mount and output paths share.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { ContentAddressableStorage } from '#clientd/reapi/methods.js';
import { startCasd } from '../fixtures/casd.js';
import { run } from '../fixtures/child.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { OutputClient } from '../fixtures/output-client.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { hasBbClientd, startBbClientd } from './peers.js';

const TIMEOUT_MS = 300_000;
const IDLE_MS = 400;
const IDLE_TICKS = 3;
const BLOBS_PER_CALL = 500;

/** A real server, with a `client`. */
export async function startCluster({ cleanup }) {
  const casd = cleanup.add(await startCasd());
  return { address: casd.address, url: casd.url, client: cleanup.add(connect(casd.address)) };
}

/** By side: clientd and, where it is installed, bb_clientd. They start empty, and end with `cleanup`. */
export async function startMounts(cluster, cleanup) {
  const clientd = cleanup.add(await startDaemon({ config: { clusters: { '': cluster.url } } }));
  assert.ok(await clientd.isMounted(), clientd.child.stdout);
  return { clientd, ...(hasBbClientd && { bb_clientd: cleanup.add(await startBbClientd(cluster.address)) }) };
}

export function outputClient(daemon, cleanup) {
  return new OutputClient(cleanup.add(connect(daemon.socketPath)), daemon.mountPath);
}

export function diskFolder(cleanup) {
  const path = temporaryDirectory('bench');
  cleanup.add({ close: () => removeTemporary(path) });
  return path;
}

export const blobOf = (data) => ({ data, digest: Digest.of(DigestFunction.SHA256, data) });

/** Past the daemons, so that each file starts lazy. */
export async function upload(cluster, blobs) {
  for (let start = 0; start < blobs.length; start += BLOBS_PER_CALL) {
    const requests = blobs
      .slice(start, start + BLOBS_PER_CALL)
      .map(({ data, digest }) => ({ data, digest: digest.toMessage() }));
    assertAllOk(await cluster.client.unary(ContentAddressableStorage.batchUpdateBlobs, { requests }));
  }
}

export function assertAllOk({ responses }) {
  assert.equal(responses.find(({ status }) => status?.code)?.status.message, undefined);
}

/** Runs a bash script in a folder, with `args` from `$2` on, and gives its output. */
export async function shellIn(folder, script, ...args) {
  const all = ['-eo', 'pipefail', '-c', `cd "$1"; ${script}`, 'bash', folder, ...args];
  return (await run('bash', all, { timeoutMs: TIMEOUT_MS })).stdout;
}

/** Waits until a daemon has freed what was removed, so that the next side does not pay for that. */
export async function untilIdle({ pid }) {
  const cpuTicks = () => {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
    return Number(fields[11]) + Number(fields[12]);
  };
  for (let before = -Infinity; cpuTicks() - before > IDLE_TICKS; await sleep(IDLE_MS)) before = cpuTicks();
}

export const mapSides = (sides, map) =>
  Object.fromEntries(Object.entries(sides).map(([name, value]) => [name, map(value, name)]));
