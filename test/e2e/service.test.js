import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { shellWord } from '#clientd/reapi/shell-word.js';
import { STARTUP_FLAGS, findLauncher, requireBazel } from '../fixtures/bazel.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { requireTakeover } from '../fixtures/kept-daemon.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { requireTools } from '../fixtures/tools.js';
import { requireUserManager, startUserManager } from '../fixtures/user-manager.js';

const STAGE = '/run/stage/bazel';
const BAZEL_TIMEOUT_MS = 240_000;

/** Bazel may lie under root's home. `prepare` binds it to where the user can run it, as `command`. */
function stageBazel() {
  const { program, env } = findLauncher('bazel9', STAGE);
  if (!env.JAVA_HOME) {
    return {
      prepare: `touch ${STAGE}; mount --bind ${shellWord(realpathSync(program))} ${STAGE}`,
      command: STAGE,
    };
  }
  // conda-forge's build works only with the install base that it comes with, and must be able to lock it.
  const prepare = `
    mkdir ${STAGE}; mount --bind ${shellWord(dirname(dirname(program)))} ${STAGE}
    mkdir ${STAGE}-root; cp -a ${STAGE}/share/bazel/install ${STAGE}-root; chown -hR tester ${STAGE}-root
    mount --bind ${STAGE}-root ${STAGE}/share/bazel`;
  const command = `env JAVA_HOME=${STAGE}/lib/jvm ${STAGE}/bin/bazel-real --output_user_root=${STAGE}/share/bazel`;
  return { prepare, command };
}

// One user's story: each test carries on from the one before.
describe('the service, for an ordinary user under systemd', function () {
  this.timeout(300_000);
  const cleanup = new Cleanup();
  let user, cluster, inWorkspace;

  before(async function () {
    requireUserManager(this);
    requireBazel(this);
    requireTools(this, 'buildbox-casd', 'bwrap');
    const { prepare, command } = stageBazel();
    cluster = cleanup.add(await startCasd({ execution: true }));
    user = cleanup.add(await startUserManager({ prepare }));
    const flags = STARTUP_FLAGS.filter((flag) => flag !== '--nohome_rc').join(' ');
    mkdirSync(path('bin'));
    writeFileSync(
      path('bin/bazel'),
      `#!/bin/sh\nexec ${command} --output_base="$HOME/base" ${flags} "$@"\n`,
      { mode: 0o755 },
    );
    await user.run('cp', ['-r', join(user.project, 'test/bazel-workspace'), 'workspace']);
    const env = { PATH: `${path('bin')}:${user.env.PATH}` };
    inWorkspace = { cwd: path('workspace'), env, timeoutMs: BAZEL_TIMEOUT_MS };
  });
  after(() => cleanup.run());

  const path = (name) => join(user.home, name);
  const bazel = (...args) => user.run('bazel', args, inWorkspace);
  const shell = async (script) => (await user.run('sh', ['-ec', script])).stdout;
  const json = async (...args) => JSON.parse((await user.clientd([...args, '--json'])).stdout);
  const property = async (name) =>
    (await user.systemctl(['show', '--value', `--property=${name}`, 'clientd'])).stdout.trim();
  const outputs = () => shell('find clientd/outputs -name plain.txt -exec cat {} +');

  it('installs, enables and starts the unit, once', async () => {
    await user.clientd(['setup', '--cluster', cluster.url]);
    assert.equal(await property('UnitFileState'), 'enabled');
    assert.equal(await property('ActiveState'), 'active');
    assert.deepEqual((await json('setup')).changes, []);
    await user.clientd(['stop']);
    assert.equal(await property('ActiveState'), 'inactive');
    await user.systemctl(['start', 'clientd']);
    assert.equal(await user.isMounted(), true);
  });

  it('builds remotely with --config=clientd, and names the cluster in build events', async () => {
    const { stderr } = await bazel(
      'build',
      '--config=clientd',
      `--build_event_json_file=${path('events')}`,
      '//:plain',
    );
    assert.match(stderr, /\b1 remote\b/);
    assert.equal(await outputs(), 'plain 0\n');
    assert.ok(readFileSync(path('events'), 'utf8').includes(`"bytestream://${cluster.address}/blobs/`));
  });

  it('keeps a shell, its open file and the outputs through restarts and a crash', async function () {
    requireTakeover(this);
    const script =
      'exec >>log; echo one; echo inside >&2; until [ -e ~/go ]; do sleep 0.05; done; echo two; cat log >&2';
    const inside = user.spawn('sh', ['-ec', script], { cwd: path('clientd/scratch') });
    await inside.until('the shell', ({ stderr }) => stderr.includes('inside'));
    for (const end of [
      'systemctl --user restart clientd',
      'kill -9 $pid',
      `${user.node} ${user.project}/dist/cli/main.js restart`,
    ]) {
      const pid = await property('MainPID');
      await shell(`pid=${pid}; ${end}`);
      await eventually(
        'a new daemon served',
        async () => (await property('MainPID')) !== pid && (await property('SubState')) === 'running',
      );
      assert.equal((await json('status')).takeover.wasTakenOver, true);
    }
    writeFileSync(path('go'), '');
    await inside.wait();
    assert.equal(inside.stderr, 'inside\none\ntwo\n');
    assert.equal(await shell('cat workspace/bazel-bin/plain.txt'), 'plain 0\n');
  });

  it('empties the output path on a plain bazel clean', async () => {
    await bazel('clean');
    assert.equal(await outputs(), '');
  });

  it('applies a new cluster on reload, in the same process', async () => {
    const pid = await property('MainPID');
    const clusters = { '': cluster.url, second: cluster.url };
    writeFileSync(path('.config/clientd/clientd.json'), JSON.stringify({ clusters }));
    await user.systemctl(['reload', 'clientd']);
    assert.ok((await json('status')).clusters.some(({ prefix }) => prefix === 'second'));
    assert.equal(await property('MainPID'), pid);
  });

  it('leaves no dead mount when stopped with a shell inside', async () => {
    const inside = user.spawn('sh', ['-c', 'echo inside; exec sleep 600'], { cwd: path('clientd/scratch') });
    await inside.until('the shell', ({ stdout }) => stdout.includes('inside'));
    await user.systemctl(['stop', 'clientd']);
    assert.equal(await property('Result'), 'success');
    assert.equal(await user.isMounted(), false);
    assert.equal(await shell('ls clientd'), '');
    await bazel('clean');
  });

  it('leaves no dead mount when stopped just after a crash', async () => {
    assert.equal((await json('start')).outcome, 'systemd');
    await user.systemctl(['kill', '--signal=KILL', 'clientd']);
    await user.systemctl(['stop', 'clientd']);
    while (await user.isMounted()) await sleep(100);
  }).timeout(60_000);

  it('gives the reason when the unit does not start', async () => {
    const file = path('.config/clientd/clientd.json');
    const good = readFileSync(file);
    for (const [config, code, reason] of [
      [{ retryFor: '1m' }, 2, /retryFor: unknown key/],
      [{ grpc: { listen: cluster.address } }, 1, /another program uses it/],
    ]) {
      writeFileSync(file, JSON.stringify(config));
      const failure = await user.clientd(['start'], { check: false });
      assert.match(failure.stderr, reason);
      assert.equal(failure.code, code);
      await user.clientd(['stop']);
    }
    writeFileSync(file, good);
  });

  it('does not restart the unit against a daemon in the foreground', async () => {
    const daemon = user.spawn(user.node, [join(user.project, 'dist/cli/main.js'), 'serve']);
    await daemon.until('the daemon', ({ stdout }) => stdout.includes('is ready'));
    const { stderr } = await user.clientd(['restart'], { check: false });
    assert.match(stderr, /was not started by "clientd start"/);
    assert.equal(await property('MainPID'), '0');
    await user.clientd(['stop']);
    await daemon.wait();
  });

  it('undoes the setup, also while the unit keeps failing', async () => {
    const file = path('.config/clientd/clientd.json');
    const good = readFileSync(file);
    writeFileSync(file, JSON.stringify({ grpc: { listen: cluster.address } }));
    assert.equal((await user.clientd(['start'], { check: false })).code, 1);
    await user.clientd(['setup', '--undo']);
    writeFileSync(file, good);
    assert.equal(await user.isMounted(), false);
    assert.equal(await property('LoadState'), 'not-found');
    assert.equal(existsSync(path('.bazelrc')), false);
  });

  it('builds and cleans through clientd bazel, with no setup', async () => {
    const clientdBazel = (...args) => user.clientd(['bazel', ...args], inWorkspace);
    assert.match((await clientdBazel('build', '//:plain')).stderr, /\b1 remote cache hit\b/);
    assert.equal(await outputs(), 'plain 0\n');
    const { stderr } = await clientdBazel(
      'build',
      '--remote_executor',
      'unix:~/.cache/clientd/grpc',
      '--salt=1',
      '//:plain',
    );
    assert.match(stderr, /\b1 remote[.,]/);
    assert.equal(await outputs(), 'plain 1\n');
    await clientdBazel('clean');
    assert.equal(await outputs(), '');
    await user.clientd(['stop']);
    assert.equal(await user.isMounted(), false);
  });
});
