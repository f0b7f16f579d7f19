import assert from 'node:assert/strict';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon } from '../fixtures/daemon.js';
import { requireFuse } from '../fixtures/tools.js';

const CLIENTS = [
  { tool: 'bazel7', flagsOf: (daemon) => [`--remote_executor=${daemon.url}`] },
  { tool: 'bazel9', flagsOf: flagsFor },
];

describe('Bazel, executing on a daemon with no config', function () {
  this.timeout(300_000);
  const cleanup = new Cleanup();
  afterEach(() => cleanup.run());

  for (const { tool, flagsOf } of CLIENTS) {
    it(`builds and tests the workspace with ${tool}, and shows a failure`, async function () {
      requireBazel(this, tool);
      requireFuse(this);
      const daemon = cleanup.add(await createDaemon());
      await daemon.start([]);
      const workspace = cleanup.add(new BazelWorkspace(tool));
      const flags = flagsOf(daemon);

      const { stdout, stderr } = await workspace.run(['test', ...flags, '//...']);
      assert.match(stdout + stderr, /\/\/:pass_test +PASSED/);
      assert.match(stderr, /processes: .*\d+ remote[.,]/);
      assert.match(
        (await workspace.run(['run', ...flags, '//:runner'])).stdout,
        /^plain 0\ndeep\ntool\n.*42/,
      );

      const failed = await workspace.run(['build', ...flags, '//:fail'], { check: false });
      assert.match(failed.stderr, /\(Exit 3\)[^]*failing on purpose/);
    });
  }
});
