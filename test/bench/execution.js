import assert from 'node:assert/strict';
import { encode, re, unpack } from '#clientd/reapi/messages.js';
import { ContentAddressableStorage, Execution } from '#clientd/reapi/methods.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';

const ACTIONS = 20;
const FOLDERS = 500;
const FILES_PER_FOLDER = 100;
const BLOBS_PER_UPLOAD = 2000;
const COMMAND = encode(re.Command, { arguments: ['/bin/sh', '-c', 'echo x >out'], outputPaths: ['out'] });

let actionsMade = 0;

async function upload(client, blobs) {
  for (let start = 0; start < blobs.length; start += BLOBS_PER_UPLOAD) {
    const requests = blobs
      .slice(start, start + BLOBS_PER_UPLOAD)
      .map((data) => ({ digest: digestOf(data).toMessage(), data }));
    await client.unary(ContentAddressableStorage.batchUpdateBlobs, { requests });
  }
}

/** Actions that each have a root of their own, with one new file beside `directories`. */
function actionsOn(client, directories = []) {
  let actions;
  return {
    async prepare() {
      const blobs = [COMMAND];
      const add = (bytes) => {
        blobs.push(bytes);
        return digestOf(bytes).toMessage();
      };
      actions = Array.from({ length: ACTIONS }, () => {
        const files = [{ name: 'source', digest: add(Buffer.from(`source ${actionsMade++}`)) }];
        const inputRootDigest = add(encode(re.Directory, { files, directories }));
        return add(encode(re.Action, { commandDigest: digestOf(COMMAND).toMessage(), inputRootDigest }));
      });
      await upload(client, blobs);
    },
    async run() {
      for (const actionDigest of actions) {
        const operations = await client.collect(Execution.execute, { actionDigest });
        const { status, result, cachedResult } = unpack(re.ExecuteResponse, operations.at(-1).response);
        assert.ok(!status?.code && !cachedResult && result.outputFiles.length === 1, status?.message);
      }
    },
  };
}

function sidesOf(sides) {
  const beforeEach = (side) => sides[side].prepare();
  return {
    beforeEach,
    sides: Object.fromEntries(Object.entries(sides).map(([name, { run }]) => [name, run])),
  };
}

async function connectToDaemon({ cleanup }) {
  return cleanup.add(connect(cleanup.add(await startDaemon()).socketPath));
}

const numbered = (count, make) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`n${n}`, make(n)]));

export const executionRows = [
  {
    name: 'execute-trivial',
    description: `${ACTIONS} trivial actions, one after another`,
    goals: { 'buildbox-casd': 1 },
    async setUp(bench) {
      const casd = bench.cleanup.add(await startCasd({ execution: true }));
      const baseline = actionsOn(bench.cleanup.add(connect(casd.address)));
      return sidesOf({ clientd: actionsOn(await bench.shared(connectToDaemon)), 'buildbox-casd': baseline });
    },
  },
  {
    name: 'execute-inputs',
    description: `the same, each with ${FOLDERS * FILES_PER_FOLDER} unread inputs that an earlier action had`,
    goals: { trivial: 2 },
    async setUp(bench) {
      const client = await bench.shared(connectToDaemon);
      const tools = numbered(FOLDERS, (folder) => numbered(FILES_PER_FOLDER, (file) => `${folder} ${file}`));
      const { root, blobs } = encodeFolder(tools);
      // The last is the Tree.
      await upload(client, blobs.slice(0, -1));
      const clientd = actionsOn(client, [{ name: 'tools', digest: root.toMessage() }]);
      return sidesOf({ clientd, trivial: actionsOn(client) });
    },
  },
];
