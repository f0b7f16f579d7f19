import assert from 'node:assert/strict';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { run } from '../fixtures/child.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { CLOUDS } from '../fixtures/clouds.js';
import { startDaemon } from '../fixtures/daemon.js';
import { requireFuse } from '../fixtures/tools.js';

const TARGET = ['//:fanout', '--//:actions=4', '--//:files=2', '--//:file_kb=64'];

/** Where bazel-remote has them, for the prefix "team". */
const KEYS = {
  s3: /^team\/(ac|cas\.v2)\/(\w\w)\/\2\w{62}$/,
  azblob: /^team\/team\/(ac|cas\.v2)\/(\w\w)\/\2\w{62}$/,
  gcs: /^team\/(ac|cas\.v2)\/\w{64}$/,
};

describe('Bazel with the Output Service on a bucket', function () {
  this.timeout(300_000);
  const cleanup = new Cleanup();
  let workspace;
  before(function () {
    requireBazel(this);
    requireFuse(this);
    workspace = new BazelWorkspace();
  });
  afterEach(() => cleanup.run());
  after(() => workspace?.close());

  /** Builds through a daemon with an empty store. Gives Bazel's report, and the sums of the outputs in the mount. */
  async function build(cluster, env) {
    const daemon = cleanup.add(await startDaemon({ config: { clusters: { '': cluster } }, env }));
    const flags = flagsFor(daemon, { execution: false });
    const { stderr } = await workspace.run(['build', ...flags, ...TARGET]);
    const script = 'cd "$0" && find . -type f -size +32k -exec sha256sum {} + | sort';
    const { stdout: sums } = await run('sh', ['-c', script, workspace.bin]);
    await workspace.run(['clean', ...flags]);
    await daemon.stop();
    return { stderr, sums };
  }

  for (const [name, cloud] of Object.entries(CLOUDS)) {
    it(`gives a second daemon every hit from ${name}`, async function () {
      cloud.require(this);
      const server = cleanup.add(await cloud.start());
      const cluster = server.cluster(`${server.bucket}/team`);
      const first = await build(cluster, server.env);
      assert.doesNotMatch(first.stderr, /remote cache hit|WARNING: Remote Cache/);
      assert.equal(first.sums.trim().split('\n').length, 8);
      for (const key of await server.keys()) assert.match(key, KEYS[name]);

      const second = await build(cluster, server.env);
      assert.match(second.stderr, / 4 remote cache hit/);
      assert.equal(second.sums, first.sums);
    });
  }
});
