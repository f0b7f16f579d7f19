import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { re, unpack } from '#clientd/reapi/messages.js';
import {
  ActionCache,
  ByteStream,
  ContentAddressableStorage as Cas,
  Execution,
} from '#clientd/reapi/methods.js';
import { putAction } from '../../fixtures/actions.js';
import { blobName, digestOf, encodeFolder, putFolder } from '../../fixtures/blobs.js';
import { connect } from '../../fixtures/grpc-client.js';
import { OutputClient, treeLocator } from '../../fixtures/output-client.js';
import { Random } from '../random.js';

/** The kernel, and so the daemon, remembers each name under `cas/` until memory is short. So these recur. */
const BROWSED_FOLDERS = 64;
const LOCAL = { instance: 'local' };

const small = (random) => random.bytes(random.between(16, random.pick([2000, 16_000, 60_000])));
const large = (random) => random.bytes(random.between(300_000, 1_500_000));

function assertSame(actual, expected) {
  assert.ok(expected.equals(actual), `wrong bytes for ${digestOf(expected)}`);
}

async function assertPrints(daemon, script, ...parts) {
  assertSame(Buffer.from(await daemon.shell(script, { encoding: 'latin1' }), 'latin1'), Buffer.concat(parts));
}

function putBatch(client, blobs) {
  const requests = blobs.map((data) => ({ digest: digestOf(data).toMessage(), data }));
  return client.unary(Cas.batchUpdateBlobs, { requests });
}

/** Each gets `{ daemon, client, upstream, random, round }`, and checks every byte that it reads. */
export const CHORES = {
  async uploads({ client, upstream, random }) {
    const blobs = Array.from({ length: 8 }, () => small(random));
    const digests = blobs.map((bytes) => digestOf(bytes));
    assert.equal((await client.findMissing(digests)).length, blobs.length);
    await putBatch(client, blobs);
    digests.push(await client.put(large(random)));
    assert.deepEqual(await upstream.findMissing(digests), []);
  },

  /** On a connection of its own, as each run of a build tool has. One download is abandoned. */
  async downloads({ daemon, upstream, random }) {
    const client = connect(daemon.socketPath);
    try {
      const blobs = [small(random), small(random), small(random), large(random)];
      const download = async (bytes) => assertSame(await client.read(await upstream.put(bytes)), bytes);
      await Promise.all(blobs.map(download));
      const resourceName = `blobs/${await upstream.put(large(random))}`;
      const abandoned = client.serverStream(ByteStream.read, { resourceName });
      await abandoned.next();
      await abandoned.return();
    } finally {
      client.close();
    }
  },

  async results({ client, random }) {
    for (const instance of ['', 'local']) {
      const output = await client.put(small(random), { instance });
      const key = { instanceName: instance, actionDigest: digestOf(random.bytes(16)).toMessage() };
      await assert.rejects(client.unary(ActionCache.getActionResult, key), { code: Code.NOT_FOUND });
      const actionResult = { outputFiles: [{ path: 'out', digest: output.toMessage() }] };
      await client.unary(ActionCache.updateActionResult, { ...key, actionResult });
      const { outputFiles } = await client.unary(ActionCache.getActionResult, key);
      assert.equal(outputFiles[0].digest.hash, output.hash);
    }
  },

  async execution({ client, random }) {
    const [first, second] = [small(random), small(random)];
    const command = {
      arguments: ['/bin/sh', '-c', 'cat first in/second >out; echo done'],
      outputPaths: ['out'],
    };
    const { action } = await putAction(client, { command, inputs: { first, in: { second } } }, LOCAL);
    const request = { instanceName: LOCAL.instance, actionDigest: action.toMessage() };
    const operations = await client.collect(Execution.execute, request);
    const { status, result } = unpack(re.ExecuteResponse, operations.at(-1).response);
    assert.ok(!status?.code && result.exitCode === 0, status?.message);
    const expected = Buffer.concat([first, second]);
    assert.equal(result.outputFiles[0].digest.hash, digestOf(expected).hash);
    assertSame(await client.read(digestOf(expected), LOCAL), expected);
  },

  /** Stages over the last build's outputs, reads them, writes one, and at times cleans. */
  async builds({ daemon, client, upstream, random, round }) {
    const output = new OutputClient(client, daemon.mountPath, String(round % 3).repeat(32));
    const [file, leaf] = [large(random), small(random)];
    const folder = await putFolder(upstream, { inner: { leaf, unread: small(random) } });
    await output.start();
    await output.stage({ 'bin/file': await upstream.put(file), 'bin/tree': treeLocator(folder) });
    const script = `cd ${output.path}/bin; rm -f made; cat file tree/inner/leaf | tee made`;
    await assertPrints(daemon, script, file, leaf);
    const made = digestOf(Buffer.concat([file, leaf]));
    await output.finalize({ 'bin/made': made });
    assert.equal(String((await output.stat('bin/made'))[0]), String(made));
    await output.finish();
    if (round % 4 === 3) await output.clean();
  },

  async browsing({ daemon, upstream, random }) {
    const source = new Random(0, `folder ${random.between(1, BROWSED_FOLDERS)}`);
    const [file, leaf] = [large(source), small(source)];
    const { root, tree, blobs } = encodeFolder({ file, inner: { leaf } });
    await putBatch(upstream, blobs);
    const path = random.pick([`directory/${blobName(root)}`, `tree/${blobName(tree)}`]);
    // `nocache` drops the kernel's pages, so that the next visit reaches the daemon too.
    const script = `cd $MOUNT/cas/blobs/${path}; dd if=file iflag=nocache bs=1M status=none; cat inner/leaf`;
    await assertPrints(daemon, script, file, leaf);
  },

  async scratch({ daemon, random, round }) {
    const input = small(random);
    const script = `
      mkdir -p $MOUNT/scratch/${round}/inner; cd $MOUNT/scratch/${round}
      tee inner/{1..8} >first; ln first second; ln -s second link; mv inner moved
      cat moved/8 >>first; exec 3<link; rm -r $PWD; cat <&3`;
    const printed = await daemon.shell(script, { input, encoding: 'latin1' });
    assertSame(Buffer.from(printed, 'latin1'), Buffer.concat([input, input]));
  },
};
