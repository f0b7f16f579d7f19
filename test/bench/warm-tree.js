// Rows that read a tree of small files: staged in an output path, as Bazel would, against the same on the disk.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { outputServiceRev2, pack } from '#clientd/reapi/messages.js';
import { BazelOutputService, ContentAddressableStorage } from '#clientd/reapi/methods.js';
import { startCasd } from '../fixtures/casd.js';
import { run } from '../fixtures/child.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';

const FOLDERS = 100;
const FILES_PER_FOLDER = 100;
const FILE_BYTES = 4096;
const TIMEOUT_MS = 300_000;
const BUILD_ID = 'bench';

function createFolder(name) {
  return Array.from({ length: FILES_PER_FOLDER }, (_, index) => {
    const data = randomBytes(FILE_BYTES);
    return { path: `${name}/${index}.bin`, data, digest: Digest.of(DigestFunction.SHA256, data).toMessage() };
  });
}

function assertAllOk({ responses }) {
  const failure = responses.find(({ status }) => status?.code);
  assert.equal(failure?.status.message, undefined);
}

async function stage(client, daemon, folders) {
  const outputPathPrefix = join(daemon.mountPath, 'outputs');
  const { outputPathSuffix } = await client.unary(BazelOutputService.startBuild, {
    version: 1,
    outputBaseId: '0'.repeat(32),
    buildId: BUILD_ID,
    args: pack(outputServiceRev2.StartBuildArgs, { digestFunction: DigestFunction.SHA256.id }),
    outputPathPrefix,
  });
  for (const files of folders) {
    const artifacts = files.map(({ path, digest }) => ({
      path,
      locator: pack(outputServiceRev2.FileArtifactLocator, { digest }),
    }));
    assertAllOk(await client.unary(BazelOutputService.stageArtifacts, { buildId: BUILD_ID, artifacts }));
  }
  await client.unary(BazelOutputService.finalizeBuild, { buildId: BUILD_ID, buildSuccessful: true });
  return join(outputPathPrefix, outputPathSuffix);
}

async function createTrees({ cleanup }) {
  const casd = cleanup.add(await startCasd());
  const daemon = cleanup.add(await startDaemon({ config: { clusters: { '': casd.url } } }));
  assert.ok(await daemon.isMounted(), daemon.child.stdout);

  const folders = Array.from({ length: FOLDERS }, (_, index) => createFolder(`folder-${index}`));
  // Past the daemon, so that each file starts lazy.
  const cluster = cleanup.add(connect(casd.address));
  for (const requests of folders) {
    assertAllOk(await cluster.unary(ContentAddressableStorage.batchUpdateBlobs, { requests }));
  }
  const mounted = await stage(cleanup.add(connect(daemon.socketPath)), daemon, folders);

  const disk = temporaryDirectory('bench');
  const files = folders.flat();
  for (const { path, data } of files) {
    mkdirSync(dirname(join(disk, path)), { recursive: true });
    writeFileSync(join(disk, path), data);
  }
  const list = join(temporaryDirectory('bench'), 'files');
  writeFileSync(list, files.map(({ path }) => `${path}\n`).join(''));
  return { mounted, disk, list };
}

/** `script` runs in each tree, with the list of files as `$2`. `check` must print the same in both. */
function treeRow({ script, check, ...row }) {
  async function setUp(bench) {
    const { mounted, disk, list } = await bench.shared(createTrees);
    const inTree = async (tree, text) => {
      const args = ['-eo', 'pipefail', '-c', `cd "$1"; ${text}`, 'bash', tree, list];
      return (await run('bash', args, { timeoutMs: TIMEOUT_MS })).stdout;
    };
    assert.equal(await inTree(mounted, check), await inTree(disk, check), 'the mount differs from the disk');
    return { sides: { clientd: () => inTree(mounted, script), disk: () => inTree(disk, script) } };
  }
  return { ...row, setUp };
}

export const warmTreeRows = [
  treeRow({
    name: 'warm-find',
    description: 'list and stat 10,000 lazy files in 100 folders',
    script: 'find . -type f -printf "%s %p\\n" >/dev/null',
    check: 'find . -type f -printf "%s %p\\n" | sort | sha256sum',
  }),
  treeRow({
    name: 'warm-cat',
    description: 'read 10,000 lazy files of 4 KiB, each read before',
    goals: { disk: 1.1 },
    script: 'xargs cat <"$2" >/dev/null',
    check: 'xargs cat <"$2" | sha256sum',
  }),
];
