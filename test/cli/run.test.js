import assert from 'node:assert/strict';
import { ActionCache, Execution } from '#clientd/reapi/methods.js';
import { putAction } from '../fixtures/actions.js';
import { BazelWorkspace, requireBazel } from '../fixtures/bazel.js';
import { digestOf } from '../fixtures/blobs.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';

describe('clientd run', function () {
  this.timeout(180_000);
  const world = useMountedDaemon({ execution: true });

  async function clientd(...args) {
    const child = world.daemon.spawnClientd(['run', ...args.map(String)]);
    const { code } = await child.wait();
    return { code, stdout: child.stdout, stderr: child.stderr };
  }

  async function put(script, outputPaths, fields = {}) {
    const environmentVariables = [{ name: 'PATH', value: '/usr/bin:/bin' }];
    const command = { arguments: ['/bin/sh', '-ec', script], outputPaths, environmentVariables };
    return (await putAction(world.upstream, { command, inputs: { in: 'input\n' }, ...fields })).action;
  }

  const cache = (action, actionResult) =>
    world.upstream.unary(ActionCache.updateActionResult, { actionDigest: action.toMessage(), actionResult });

  it('reproduces //:fail, as buildbox-casd executed it', async function () {
    requireBazel(this);
    const workspace = new BazelWorkspace();
    try {
      const built = await workspace.run(['build', `--remote_executor=${world.daemon.url}`, '//:fail'], {
        check: false,
      });
      assert.match(built.stderr, /Exit 3/);
    } finally {
      await workspace.close();
    }
    const { hash, sizeBytes } = world.cluster.log.findLast(({ method }) => method === 'execute').request
      .actionDigest;
    const action = `${hash}/${sizeBytes}`;
    const [remote] = JSON.parse((await clientd('--json', '--remote', action)).stdout).runs;
    world.cluster.resetCounts();
    const [local] = JSON.parse((await clientd('--json', action)).stdout).runs;
    assert.deepEqual([local.exitCode, local.stderr], [remote.exitCode, remote.stderr]);
    const { code, stderr } = await clientd(action);
    assert.equal(code, 3);
    assert.match(stderr, /^failing on purpose\nclientd: the action exited with code 3\n/);
    assert.equal(world.cluster.calls('execute'), 0);
  });

  it("matches the cluster's own result, and sends the cluster nothing", async () => {
    const action = await put('cp in out; mkdir -p d/e d/none; cp in d/e/f; : >d/empty; echo said', [
      'd',
      'out',
    ]);
    const operations = await world.upstream.collect(Execution.execute, { actionDigest: action.toMessage() });
    assert.ok(operations.at(-1).done);
    const { code, stdout, stderr } = await clientd(action);
    assert.match(stderr, /the outputs match the cached result/);
    assert.deepEqual([code, stdout], [0, 'said\n']);
    for (const method of ['write', 'batchUpdateBlobs', 'updateActionResult'])
      assert.equal(world.cluster.calls(method), 0);
  });

  it('warns of a container image, runs, and names what differs from the cached result', async () => {
    const platform = { properties: [{ name: 'container-image', value: 'docker://x' }] };
    const action = await put('cp in out', ['out'], { platform });
    const digest = await world.upstream.put('other');
    await cache(action, { outputFiles: [{ path: 'out', digest: digest.toMessage() }] });
    const { code, stderr } = await clientd(action);
    assert.equal(code, 1);
    assert.match(stderr, /warning: .*"container-image"/);
    assert.match(
      stderr,
      new RegExp(`  out\n.*cached: file ${digest}\n.*run 1: file ${digestOf('input\n')}\n`),
    );
  });

  for (const where of [[], ['--remote']]) {
    it(`names the outputs that differ between runs ${where}`, async () => {
      const action = await put('cp in steady; date +%N >shaky', ['shaky', 'steady']);
      const { code, stdout } = await clientd('--json', '--repeat', 2, ...where, action);
      assert.equal(code, 1);
      assert.deepEqual(
        JSON.parse(stdout).differsBetweenRuns.map(({ path }) => path),
        ['shaky'],
      );
      assert.equal(world.cluster.calls('execute'), where.length * 2);
    });
  }

  it('opens a shell in the root, and removes the root after it', async () => {
    const action = await put('cp in sub/out', ['sub/out']);
    const script = `echo 'pwd; echo $PATH; sh -c "$CLIENTD_COMMAND"; cat sub/out; exit 7' | "$@"`;
    const main = new URL('../../dist/cli/main.js', import.meta.url).pathname;
    const args = ['-c', script, 'sh', world.daemon.node, main, 'run', '--shell', String(action)];
    const { code, stdout } = await world.daemon.run('sh', args, { check: false });
    assert.match(stdout, /\/scratch\/\.actions\/.*\n\/usr\/bin:\/bin\ninput\n$/);
    assert.equal(code, 7);
    await eventually(
      'the root is gone',
      async () => (await world.daemon.shell('ls "$MOUNT/scratch/.actions"')) === '',
    );
  });

  it('refuses bad arguments, and names a missing action', async () => {
    const absent = digestOf('absent');
    assert.equal((await clientd('--repeat', 0, absent)).code, 2);
    assert.equal((await clientd('--shell', '--remote', absent)).code, 2);
    const { code, stderr } = await clientd(absent);
    assert.equal(code, 1);
    assert.ok(stderr.includes(`reading the Action ${absent}`), stderr);
  });
});
