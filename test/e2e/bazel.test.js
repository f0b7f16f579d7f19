import assert from 'node:assert/strict';
import { readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { asText, inBin, readOutputs } from '../fixtures/bazel-outputs.js';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';

/** buildbox-casd refuses an action whose output is a symlink. */
const EVERYTHING = ['--', '//...', '-//:dangling'];
const LAZY_TARGETS = ['//:plain', '//:large', '//:tree', '//:hello'];

describe('Bazel 9, through the daemon, on buildbox-casd', function () {
  this.timeout(300_000);
  const suite = new Cleanup();
  const test = new Cleanup();
  let cluster, first, second, localOutputs;

  const startEmptyDaemon = async () =>
    test.add(await startDaemon({ config: { clusters: { '': cluster.url } } }));

  before(async function () {
    requireBazel(this);
    requireTools(this, 'buildbox-casd', 'bwrap');
    requireFuse(this);
    const casd = suite.add(await startCasd({ execution: true }));
    cluster = suite.add(await FaultyCluster.start(casd.url));
    first = suite.add(new BazelWorkspace());
    second = suite.add(new BazelWorkspace());
    await second.run(['build', ...EVERYTHING]);
    localOutputs = await readOutputs(second);
    await second.run(['clean']);
  });
  afterEach(() => test.run());
  after(() => suite.run());

  it("builds and tests the workspace, and the mount's outputs equal a local build's", async () => {
    const daemon = await startEmptyDaemon();
    const { stdout, stderr } = await first.run(['test', ...flagsFor(daemon), ...EVERYTHING]);
    assert.match(stdout + stderr, /\/\/:pass_test +PASSED/);
    assert.match(stderr, /processes: .*\d+ remote[.,]/);
    const outputPath = readlinkSync(join(first.outputBase, 'execroot/_main/bazel-out'));
    assert.ok(outputPath.startsWith(`${daemon.mountPath}/outputs/`), outputPath);

    assert.ok(localOutputs.has('with space/naïve 日本語.txt') && localOutputs.has('tree/a/b/c/deep.txt'));
    assert.deepEqual(asText(await readOutputs(first)), asText(localOutputs));
    assert.match(
      (await first.run(['run', ...flagsFor(daemon), '//:runner'])).stdout,
      /^plain 0\ndeep\ntool\n.*42/,
    );
  });

  it('downloads an output only when it is read, once for all workspaces', async () => {
    const warming = await startEmptyDaemon();
    await first.run(['clean']);
    await first.run(['build', ...flagsFor(warming), ...LAZY_TARGETS]);
    await test.run();

    const daemon = await startEmptyDaemon();
    cluster.resetCounts();
    const downloads = () => {
      const served = [...localOutputs].map(([path, digest]) => [path, cluster.bytesServed(digest)]);
      // `alias` is a link to large.bin.
      return Object.fromEntries(served.filter(([path, sizeBytes]) => sizeBytes > 0 && path !== 'alias'));
    };
    const large = localOutputs.get('large.bin');

    for (const [workspace, expected] of [
      [first, {}],
      [second, { 'large.bin': large.sizeBytes }],
    ]) {
      await workspace.run(['clean']);
      const { stderr } = await workspace.run(['build', ...flagsFor(daemon), ...LAZY_TARGETS]);
      assert.match(stderr, /processes: (\d+ (remote cache hit|internal)[.,] ?)+$/m);
      assert.match(await inBin(workspace, 'ls -lR'), /deep\.txt/);
      assert.deepEqual(downloads(), expected);

      assert.equal(await inBin(workspace, 'sha256sum <large.bin'), `${large.hash}  -\n`);
      assert.deepEqual(downloads(), { 'large.bin': large.sizeBytes });
    }
  });

  it('shows the new bytes and size of an output that is built anew', async () => {
    const flags = flagsFor(await startEmptyDaemon());
    for (const salt of ['1', '22222', '3']) {
      await first.run(['build', ...flags, `--salt=${salt}`, '//:plain', '//:tree']);
      const seen = await inBin(first, 'cat plain.txt tree/top.txt; stat -c %s plain.txt');
      assert.equal(seen, `plain ${salt}\ntop ${salt}\n${7 + salt.length}\n`);
    }
  });

  it('keeps the outputs through kill -9, and builds on', async () => {
    const daemon = await startEmptyDaemon();
    const build = ['build', ...flagsFor(daemon), '//:plain', '//:large'];
    await first.run(build);
    await daemon.kill();
    await daemon.start();
    assert.equal(await inBin(first, 'sha256sum <large.bin'), `${localOutputs.get('large.bin').hash}  -\n`);
    await first.run(build);
    assert.equal(await inBin(first, 'cat plain.txt'), 'plain 0\n');
  });

  it('runs and caches actions with no config, using the flags that it prints', async () => {
    const daemon = test.add(await startDaemon());
    const flags = [...daemon.child.stdout.matchAll(/^ {2}build (.*)$/gm)].map(([, flag]) => flag);
    for (const [workspace, strategy] of [
      [first, /processes: .*2 remote\./],
      [second, /processes: 2 remote cache hit/],
    ]) {
      await workspace.run(['clean']);
      assert.match((await workspace.run(['build', ...flags, '//:plain', '//:tree'])).stderr, strategy);
      assert.equal(await inBin(workspace, 'cat plain.txt tree/a/link'), 'plain 0\ndeep\n');
      assert.ok((await inBin(workspace, 'pwd -P')).startsWith(`${daemon.mountPath}/outputs/`));
    }
  });
});
