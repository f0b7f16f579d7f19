import assert from 'node:assert/strict';
import { putAction } from '../fixtures/actions.js';
import { digestOf } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { requireFuse } from '../fixtures/tools.js';
import { Invocation } from '../insight/history-client.js';

describe('clientd builds', function () {
  const suite = new Cleanup();
  let daemon, emptyListing;

  const builds = (...args) =>
    daemon.run(daemon.node, [`${daemon.project}/dist/cli/main.js`, 'builds', ...args], { check: false });

  before(async function () {
    requireFuse(this);
    daemon = suite.add(await startDaemon());
    const client = suite.add(connect(daemon.socketPath));
    emptyListing = await builds();

    const first = new Invocation(client, 'aaaa1111-first', 'local/team');
    const second = new Invocation(client, 'aaaa2222-second', 'local/team');
    const put = async (script) =>
      (await putAction(client, { command: { arguments: ['/bin/sh', '-c', script] } }, first.options()))
        .action;
    const [good, bad] = [await put('echo fine'), await put('echo broken >&2; exit 3')];
    await first.execute(good, '//:\x9b2Jgood');
    await second.lookUp(good, '//:good');
    await second.lookUp(digestOf('never sent'), '//:\x1b[2Junsent');
    await second.lookUp(bad, '//:bad');
    await second.execute(bad, '//:bad');
  });
  after(() => suite.run());

  it('says how to begin when there is no build', () => {
    assert.equal(emptyListing.code, 0);
    assert.match(emptyListing.stdout, /No build is recorded yet.*clientd bazel build/);
  });

  it('lists the newest build first, up to a limit', async () => {
    const { stdout } = await builds('--limit', '1');
    assert.match(stdout, /^BUILD .* HITS +MISSES +FAILED .*\naaaa2222 .* 1 +2 +1 .*\n1 more build;/);
    const listed = JSON.parse((await builds('--json')).stdout);
    assert.deepEqual(
      listed.map(({ id, tool, hits, misses, failures }) => [id, tool, hits, misses, failures]),
      [
        ['aaaa2222-second', 'bazel 9.0.0', 1, 2, 1],
        ['aaaa1111-first', 'bazel 9.0.0', 0, 1, 0],
      ],
    );
  });

  it('gives failures first, with folders that open', async () => {
    const { actions } = JSON.parse((await builds('aaaa2', '--json')).stdout);
    assert.deepEqual(
      actions.map(({ outcome, exitCode, failed }) => [outcome, exitCode, failed]),
      [
        ['executed', 3, true],
        ['missed', null, false],
        ['hit', 0, false],
      ],
    );
    const [bad, unsent, good] = actions;
    assert.ok(bad.path.startsWith(`${daemon.mountPath}/cas/local/team/blobs/sha256/action/`), bad.path);
    assert.match((await daemon.run('cat', [`${bad.path}/command`])).stdout, /exit 3/);
    assert.equal((await daemon.run('cat', [bad.stderrPath])).stdout, 'broken\n');
    assert.equal((await daemon.run('cat', [`${good.path}/stdout`])).stdout, 'fine\n');
    assert.equal(unsent.path, null);
  });

  it('says that an Action was never sent, and keeps a target from commanding the terminal', async () => {
    const { stdout } = await builds('latest');
    assert.match(stdout, /Actions +3: 1 hit, 2 missed, 1 failed/);
    assert.match(stdout, /\nexit 3 .* Genrule +\/\/:bad\n {2}\/.*\/action\/\w+-\d+\n/);
    assert.match(stdout, /\/\/:\\x1b\[2Junsent\n {2}\w+\/10 \(no folder: the Action was never sent/);
  });

  it('keeps a target from commanding the terminal through JSON', async () => {
    const { stdout } = await builds('aaaa1', '--json');
    assert.ok(!stdout.includes('\x9b'));
    assert.equal(JSON.parse(stdout).actions[0].target, '//:\x9b2Jgood');
  });

  it('refuses a build that is unknown or ambiguous, and a limit that is no number', async () => {
    for (const [args, message] of [
      [['b'], /no build starts with "b"/],
      [['aaaa'], /2 builds start with "aaaa"/],
      [['--limit', 'x'], /whole number/],
    ]) {
      const { code, stderr } = await builds(...args);
      assert.notEqual(code, 0);
      assert.match(stderr, message);
    }
  });
});
