import assert from 'node:assert/strict';
import { realpathSync } from 'node:fs';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { requireFuse } from '../fixtures/tools.js';

describe('the history of Bazel 9', function () {
  this.timeout(300_000);
  const suite = new Cleanup();
  after(() => suite.run());

  it('has the counts, targets and workspace of real builds, after a restart', async function () {
    requireBazel(this);
    requireFuse(this);
    const daemon = suite.add(await startDaemon());
    const workspace = suite.add(new BazelWorkspace());
    const build = (targets, options) =>
      workspace.run(['build', '-k', ...flagsFor(daemon, options), ...targets], { check: false });
    const builds = async (...args) => {
      const main = `${daemon.project}/dist/cli/main.js`;
      return JSON.parse((await daemon.run(daemon.node, [main, 'builds', '--json', ...args])).stdout);
    };

    await build(['//:plain', '//:empty'], { execution: false });
    await workspace.run(['clean', ...flagsFor(daemon)]);
    await build(['//:plain', '//:empty', '//:tree', '//:fail']);
    // It has nothing to do, and so is not listed.
    assert.equal((await build(['//:plain'])).code, 0);
    await daemon.restart();

    const listed = await builds();
    assert.deepEqual(
      listed.map(({ hits, misses, failures }) => [hits, misses, failures]),
      [
        [2, 2, 1],
        [0, 2, 0],
      ],
    );
    assert.match(listed[0].tool, /^bazel 9/);
    assert.equal(listed[0].workspace, realpathSync(workspace.path));

    const [latest, first] = [await builds('latest'), await builds(listed[1].id)];
    const outcomesOf = ({ actions }) =>
      actions.map((run) => `${run.target} ${run.outcome} ${run.exitCode}`).sort();
    assert.deepEqual(outcomesOf(first), ['//:empty uploaded 0', '//:plain uploaded 0']);
    assert.deepEqual(outcomesOf(latest), [
      '//:empty hit 0',
      '//:fail executed 3',
      '//:plain hit 0',
      '//:tree executed 0',
    ]);
    const [failure] = latest.actions;
    assert.ok(failure.mnemonic);
    assert.equal((await daemon.run('cat', [failure.stderrPath])).stdout, 'failing on purpose\n');
    for (const { path } of [...first.actions, ...latest.actions])
      assert.match((await daemon.run('cat', [`${path}/action.json`])).stdout, /commandDigest|command_digest/);
  });
});
