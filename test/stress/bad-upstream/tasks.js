import assert from 'node:assert/strict';
import { StatusError } from '#clientd/base/status-error.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { blobName, digestOf, encodeFolder } from '../../fixtures/blobs.js';

const PROGRAM_TIMEOUT_MS = 60_000;

/** A program got EIO, which is how the mount may fail. */
export class MountError extends Error {}

const small = (random) => random.bytes(random.between(16, random.pick([4000, 100_000])));
/** Too large for a batch, and at times for one message. */
const large = (random) => random.bytes(random.between(300_000, random.pick([600_000, 2_500_000])));
const anySize = (random) => (random.chance(0.4) ? large(random) : small(random));

function assertSame(actual, expected, what) {
  assert.ok(expected.equals(actual), `wrong bytes from ${what}, for ${digestOf(expected)}`);
}

/** What a program printed before it failed must be right too. */
async function expectOutput(daemon, script, expected) {
  const options = { check: false, encoding: 'latin1', timeoutMs: PROGRAM_TIMEOUT_MS };
  const args = ['-ec', `cd "$0/cas/blobs"; ${script}`, daemon.mountPath];
  const { code, stdout, stderr } = await daemon.run('bash', args, options);
  const printed = Buffer.from(stdout, 'latin1');
  assertSame(printed, code === 0 ? expected : expected.subarray(0, printed.length), `"${script}"`);
  if (code === 0) return;
  assert.match(stderr, /Input\/output error/);
  throw new MountError(stderr);
}

function folderTask(kind) {
  return (random) => {
    const leaf = small(random);
    const { root, tree, blobs } = encodeFolder({ inner: { leaf } });
    const path = `${kind}/${blobName(kind === 'tree' ? tree : root)}/inner`;
    const expected = Buffer.concat([Buffer.from('leaf\n'), leaf]);
    return {
      isInMount: true,
      blobs,
      run: ({ daemon }) => expectOutput(daemon, `ls ${path}; cat ${path}/leaf`, expected),
    };
  };
}

/**
 * Each makes `{ blobs, isInMount, run }` from a Random. The server is given `blobs` first. `run` fails with a
 * StatusError or a MountError when it is refused, and with anything else when it is misled. It gets `daemon`,
 * `client`, `upstream` (a client of the server itself) and `wasDeceived()`.
 */
export const TASKS = {
  Read(random) {
    const bytes = anySize(random);
    const offset = random.chance(0.3) ? random.between(0, bytes.length - 1) : 0;
    const limit = random.chance(0.3) ? random.between(1, bytes.length - offset) : undefined;
    const expected = bytes.subarray(offset, limit && offset + limit);
    return {
      blobs: [bytes],
      async run({ client }) {
        assertSame(await client.read(digestOf(bytes), { offset, limit }), expected, 'Read');
      },
    };
  },

  BatchReadBlobs(random) {
    const blobs = [small(random), small(random), small(random)];
    const byHash = new Map(blobs.map((bytes) => [digestOf(bytes).hash, bytes]));
    return {
      blobs,
      async run({ client }) {
        const digests = blobs.map((bytes) => digestOf(bytes).toMessage());
        const { responses } = await client.unary(Cas.batchReadBlobs, { digests });
        assert.equal(responses.length, blobs.length);
        const served = responses.filter(({ status }) => !status?.code);
        for (const { digest, data } of served) assertSame(data, byHash.get(digest.hash), 'BatchReadBlobs');
        const refused = responses.find(({ status }) => status?.code);
        if (refused) throw new StatusError(refused.status.code, refused.status.message);
      },
    };
  },

  GetTree(random) {
    const { root, blobs } = encodeFolder({ inner: { leaf: random.bytes(16) } });
    // Of the file, the two Directories and the Tree.
    const expected = blobs.slice(1, 3).map((bytes) => digestOf(bytes).hash);
    return {
      blobs,
      async run({ client, wasDeceived }) {
        const pages = await client.collect(Cas.getTree, { rootDigest: root.toMessage() });
        const directories = pages.flatMap((page) => page.directories);
        const hashes = directories.map((directory) => digestOf(encode(re.Directory, directory)).hash);
        for (const hash of hashes) assert.ok(expected.includes(hash), 'GetTree gave a wrong Directory');
        if (!wasDeceived()) assert.equal(hashes.length, expected.length, 'GetTree left out a Directory');
      },
    };
  },

  Write(random) {
    const bytes = anySize(random);
    return {
      blobs: [],
      async run({ client, upstream, wasDeceived, wasOffline, queued }) {
        const digest = await client.put(bytes);
        const missing = await upstream.findMissing([digest]);
        if (missing.length > 0 && (await wasOffline())) return void queued.push({ digest, wasDeceived });
        assert.ok(missing.length === 0 || wasDeceived(), `the server lacks the acknowledged ${digest}`);
      },
    };
  },

  FindMissingBlobs(random) {
    const [present, absent] = [random.bytes(16), random.bytes(16)];
    return {
      blobs: [present],
      async run({ client, wasDeceived, wasOffline }) {
        const missing = await client.findMissing([digestOf(present), digestOf(absent)]);
        if (missing.length === 2 && (await wasOffline())) return;
        if (!wasDeceived()) assert.deepEqual(missing.map(String), [String(digestOf(absent))]);
      },
    };
  },

  UpdateActionResult(random) {
    const { action, result, blobs } = makeResult(random);
    return {
      blobs,
      async run({ client }) {
        await client.unary(ActionCache.updateActionResult, { actionDigest: action, actionResult: result });
      },
    };
  },

  GetActionResult(random) {
    const { action: actionDigest, result, blobs, output } = makeResult(random);
    return {
      blobs,
      async run({ client, upstream }) {
        await upstream.unary(ActionCache.updateActionResult, { actionDigest, actionResult: result });
        const request = { actionDigest, inlineOutputFiles: ['out'] };
        const [file] = (await client.unary(ActionCache.getActionResult, request)).outputFiles;
        assert.equal(file.digest.hash, digestOf(output).hash);
        if (file.contents.length > 0) assertSame(file.contents, output, 'GetActionResult');
      },
    };
  },

  'cat of a file'(random) {
    const bytes = anySize(random);
    return {
      isInMount: true,
      blobs: [bytes],
      run: ({ daemon }) => expectOutput(daemon, `cat file/${blobName(digestOf(bytes))}`, bytes),
    };
  },
  'ls and cat in a Directory': folderTask('directory'),
  'ls and cat in a Tree': folderTask('tree'),
};

function makeResult(random) {
  const output = small(random);
  const { tree, blobs } = encodeFolder({ leaf: output });
  const result = {
    outputFiles: [{ path: 'out', digest: digestOf(output).toMessage() }],
    outputDirectories: [{ path: 'folder', treeDigest: tree.toMessage() }],
  };
  return { action: digestOf(random.bytes(16)).toMessage(), result, blobs, output };
}
