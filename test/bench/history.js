// The history's worst case: every call is answered from this disk, and each look-up is a new action of its build.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { History } from '#clientd/reapi/history-methods.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache, ByteStream } from '#clientd/reapi/methods.js';
import { REQUEST_METADATA } from '#clientd/reapi/request-metadata.js';
import { digestOf } from '../fixtures/blobs.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connectLight, framed } from './light-client.js';
import { CpuLog, createSmallBlobs, inFlight, writeSmall } from './socket.js';

const ACTIONS = 2500;

function createAction(blob, index) {
  const digest = digestOf(`action ${index}`);
  const actionDigest = digest.toMessage();
  const path = `bazel-out/k8-fastbuild/bin/some/package/_objs/target_${index}/source.o`;
  const actionResult = { outputFiles: [{ path, digest: blob.digest.toMessage() }] };
  return {
    blob,
    digest,
    update: framed(ActionCache.updateActionResult, { actionDigest, actionResult }),
    lookUp: framed(ActionCache.getActionResult, { actionDigest }),
    read: framed(ByteStream.read, { resourceName: `blobs/${blob.digest}` }),
  };
}

/** As Bazel's. Without an invocation id nothing is recorded, and the id moves, so that the header is as long. */
function headersOf({ digest }, index, id, isRecorded) {
  const metadata = encode(re.RequestMetadata, {
    toolDetails: { toolName: 'bazel', toolVersion: '9.0.0' },
    actionId: digest.hash,
    toolInvocationId: isRecorded ? id : '',
    correlatedInvocationsId: isRecorded ? id : `${id}, ${id}`,
    actionMnemonic: 'CppCompile',
    targetId: `//some/package:target_${index}`,
    configurationId: digestOf('configuration').hash,
  });
  return { [REQUEST_METADATA]: metadata.toString('base64') };
}

export const historyRow = {
  name: 'history-cost',
  description: `${ACTIONS} cached actions, each a GetActionResult and a read of 4 KiB, 32 in flight`,
  goals: { unrecorded: 1.03 },
  rounds: 31,
  warmUpRounds: 4,
  async setUp(bench) {
    const daemon = bench.watch(bench.cleanup.add(await startDaemon({ config: { mount: false } })));
    const client = bench.cleanup.add(await connectLight(daemon));
    const actions = createSmallBlobs(ACTIONS).map(createAction);
    await inFlight(ACTIONS, async (index) => {
      await writeSmall(client, actions[index].blob);
      await client.call(ActionCache.updateActionResult, actions[index].update, () => {});
    });

    let id, headers;
    async function takeAction(index) {
      const { lookUp, read, blob } = actions[index];
      const parts = [];
      await client.call(ActionCache.getActionResult, lookUp, () => {}, headers[index]);
      await client.call(ByteStream.read, read, ({ data }) => parts.push(data), headers[index]);
      assert.ok(Buffer.concat(parts).equals(blob.data));
    }
    async function assertRecorded() {
      let latest;
      await client.call(
        History.listBuilds,
        framed(History.listBuilds, { limit: 1 }),
        ({ builds }) => ([latest] = builds),
      );
      assert.deepEqual([latest.id, latest.hits, latest.droppedActions], [id, ACTIONS, 0]);
    }

    const cpu = new CpuLog();
    const build = (side) => cpu.during(side, daemon.pid, () => inFlight(ACTIONS, takeAction));
    return {
      sides: { clientd: () => build('clientd').then(assertRecorded), unrecorded: () => build('unrecorded') },
      beforeEach(side) {
        id = randomUUID();
        headers = actions.map((action, index) => headersOf(action, index, id, side === 'clientd'));
      },
      notes: cpu.notes,
    };
  },
};
