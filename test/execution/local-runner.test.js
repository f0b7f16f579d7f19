import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { chmodSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { Admin } from '#clientd/reapi/admin-methods.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { decode, re, resourceUsage, unpack } from '#clientd/reapi/messages.js';
import { putAction } from '../fixtures/actions.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { requireOrdinaryUser } from '../fixtures/ordinary-user.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';

const sh = (script, fields = {}) => ({ arguments: ['/bin/sh', '-ec', script], ...fields });
const toDigest = (message) => Digest.fromMessage(DigestFunction.SHA256, message);
const executable = (script) => ({ $file: `#!/bin/sh\n${script}\n`, isExecutable: true });

/** Sleepers in the action's own process group and in another session, known by their odd duration. */
function sleepers() {
  const seconds = `60.${randomInt(1e9)}`;
  const isOne = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'latin1') === `sleep\0${seconds}\0`;
    } catch {
      return false;
    }
  };
  return {
    command: sh(`trap '' TERM; echo begun; sleep ${seconds} & setsid sleep ${seconds} & wait`),
    count: () => readdirSync('/proc').filter(isOne).length,
  };
}

async function runOn(client, action, options) {
  const events = await client.collect(Admin.runAction, { actionDigest: action.toMessage() }, options);
  const { result, status } = events[1].response;
  const read = (message) => client.read(toDigest(message));
  const [stdout, stderr] = [String(await read(result.stdoutDigest)), String(await read(result.stderrDigest))];
  return { notice: events[0], result, status, stdout, stderr, read };
}

const SETUPS = [
  { title: 'in the mount, confined, for an ordinary user', mount: true, confined: true, ordinaryUser: true },
  { title: 'in the mount, with a bwrap that fails', mount: true, confined: false },
  { title: 'on plain files, confined', mount: false, confined: true },
  {
    title: 'on plain files, unconfined, for an ordinary user',
    mount: false,
    confined: false,
    ordinaryUser: true,
  },
];

for (const { title, mount, confined, ordinaryUser } of SETUPS) {
  describe(`running an action ${title}`, function () {
    const suite = new Cleanup();
    let daemon, client, tools;
    const run = async (command, fields = {}, options = {}) =>
      runOn(client, (await putAction(client, { command, ...fields })).action, options);
    const roots = async () => {
      const folder = mount ? `${daemon.mountPath}/scratch/.actions` : `${daemon.cacheDirectory}/actions`;
      return (await daemon.run('ls', [folder], { check: false })).stdout;
    };

    before(async function () {
      if (mount) requireFuse(this);
      if (confined) requireTools(this, 'bwrap');
      if (ordinaryUser) requireOrdinaryUser(this);
      tools = temporaryDirectory('tools');
      chmodSync(tools, 0o755);
      if (!confined)
        writeFileSync(join(tools, 'bwrap'), '#!/bin/sh\necho no namespaces >&2\nexit 1\n', { mode: 0o755 });
      const env = { PATH: `${tools}:${process.env.PATH}` };
      daemon = suite.add(await startDaemon({ ordinaryUser, env, config: mount ? {} : { mount: false } }));
      assert.equal(await daemon.isMounted(), mount);
      client = connect(daemon.socketPath);
    });
    after(async () => {
      client?.close();
      await suite.run();
      if (tools) removeTemporary(tools);
    });

    it('finds the program on the PATH, from the working directory', async () => {
      const inputs = {
        work: { bin: { tool: executable('cat data; echo "$1" >/dev/stderr; exit 127') }, data: 'in' },
      };
      const environmentVariables = [{ name: 'PATH', value: 'none:bin:/usr/bin:/bin' }];
      const command = { arguments: ['tool', `a 'b' $c\n`], workingDirectory: 'work', environmentVariables };
      const { result, status, stdout, stderr, notice } = await run(command, { inputs });
      assert.deepEqual([result.exitCode, status, stdout, stderr], [127, null, 'in', `a 'b' $c\n\n`]);
      assert.match(notice.sandboxProblem, confined ? /^$/ : /no namespaces/);
    });

    it("passes on only the Command's environment, three descriptors and default signals", async () => {
      const environmentVariables = [{ name: 'odd-name', value: 'x y' }];
      assert.equal((await run({ arguments: ['env'], environmentVariables })).stdout, 'odd-name=x y\n');
      assert.equal((await run({ arguments: ['ls', '/proc/self/fd'] })).stdout, '0\n1\n2\n3\n');
      const { result, stderr } = await run(sh('cat; kill -PIPE $$'));
      assert.deepEqual([result.exitCode, stderr], [141, '']);
      const killed = await run(sh('kill -KILL $$'));
      assert.deepEqual([killed.result.exitCode, killed.stderr], [137, '']);
    });

    it('makes parents first, and collects files, folders and symlinks', async () => {
      const script = `echo hi >a/b/file; chmod +x a/b/file; ln a/b/file hard; ln -s a/b link; : >empty
        mkdir tree tree/x tree/y tree/é; echo 1 >tree/x/f; echo 1 >tree/y/f; ln -s x/f tree/l; chmod 555 tree/x`;
      const outputPaths = ['a/b/file', 'absent', 'empty', 'given', 'hard', 'link', 'tree'];
      const { result, read, stderr } = await run(sh(script, { outputPaths }), { inputs: { given: 'input' } });
      assert.equal(stderr, '');
      assert.deepEqual(
        await Promise.all(
          result.outputFiles.map(async (file) => [
            file.path,
            String(await read(file.digest)),
            file.isExecutable,
          ]),
        ),
        [
          ['a/b/file', 'hi\n', true],
          ['empty', '', false],
          ['given', 'input', false],
          ['hard', 'hi\n', true],
        ],
      );
      assert.deepEqual(
        result.outputSymlinks.map(({ path, target }) => [path, target]),
        [['link', 'a/b']],
      );
      assert.equal(result.outputDirectorySymlinks.length, 1);
      const tree = decode(re.Tree, await read(result.outputDirectories[0].treeDigest));
      assert.deepEqual(
        tree.root.directories.map(({ name }) => name),
        ['x', 'y', 'é'],
      );
      assert.equal(tree.root.symlinks[0].target, 'x/f');
      assert.equal(tree.children.length, 2);
      await eventually('the root is gone', async () => (await roots()) === '');
    });

    it('takes the older fields, the Directory format and node properties', async () => {
      const fields = { outputFiles: ['f', 'l'], outputDirectories: ['d'], outputDirectoryFormat: 1 };
      const { result, read } = await run(sh('echo >f; ln -s f l; mkdir -p d/e; echo 1 >d/e/g', fields));
      const [folder] = result.outputDirectories;
      assert.equal(folder.treeDigest, null);
      assert.ok(encodeFolder({ e: { g: '1\n' } }).root.equals(toDigest(folder.rootDirectoryDigest)));
      await read(decode(re.Directory, await read(folder.rootDirectoryDigest)).directories[0].digest);
      assert.deepEqual([result.outputFileSymlinks.length, result.outputSymlinks.length], [1, 0]);

      const wanted = { outputPaths: ['f'], outputNodeProperties: ['mtime', 'unix_mode'] };
      const inputs = { old: { $file: 'x', nodeProperties: { mtime: { seconds: 1234 } } } };
      const stamped = await run(sh('touch -r old f; chmod 640 f', wanted), { inputs });
      const { mtime, unixMode } = stamped.result.outputFiles[0].nodeProperties;
      assert.deepEqual([mtime.seconds, unixMode.value], [1234, 0o640]);

      const { status } = await run(sh('mkdir f', { outputFiles: ['f'] }));
      assert.deepEqual(
        [status.code, /"f": it is not a file/.test(status.message)],
        [Code.FAILED_PRECONDITION, true],
      );
    });

    it('keeps long output whole, and reports what the action used', async () => {
      const { result, stdout } = await run(
        sh('dd if=/dev/zero of=/dev/null bs=30M count=1; head -c 3000000 /dev/zero'),
      );
      assert.ok(digestOf(stdout).equals(digestOf(Buffer.alloc(3_000_000))));
      const { worker, auxiliaryMetadata } = result.executionMetadata;
      assert.match(worker, /^clientd@./);
      const { userTime, systemTime } = unpack(resourceUsage.POSIXResourceUsage, auxiliaryMetadata[0]);
      assert.ok(userTime.nanos + systemTime.nanos > 0);
    });

    it('names what is wrong with a Command', async () => {
      const inputs = { data: 'x', up: { $link: '..' } };
      for (const [command, message] of [
        [{ arguments: [] }, /names no program/],
        [{ arguments: ['no-such-tool'] }, /"no-such-tool" was not found on the PATH/],
        [{ arguments: ['./data'] }, /".\/data" is not an executable/],
        [sh('', { outputPaths: ['a/../../x'] }), /leaves the input root/],
        [sh('', { outputPaths: ['up/x/y'] }), /leaves the input root/],
        [sh('', { outputPaths: ['data/x'] }), /"data" must be a folder/],
        [sh('', { workingDirectory: '/tmp' }), /leaves the input root/],
        [sh('', { workingDirectory: 'absent' }), /"absent" is not a folder/],
        [sh('', { outputNodeProperties: ['colour'] }), /"colour"/],
      ]) {
        await assert.rejects(run(command, { inputs }), { code: Code.INVALID_ARGUMENT, message });
      }
      assert.equal(await roots(), '');
    });

    it('ends every process at the timeout', async () => {
      const { command, count } = sleepers();
      const { status, stdout } = await run(command, { timeout: { seconds: 1 } });
      assert.deepEqual([status.code, stdout], [Code.DEADLINE_EXCEEDED, 'begun\n']);
      await eventually('the processes are gone', () => count() === 0);
    });

    it('ends every process when cancelled', async () => {
      const { command, count } = sleepers();
      const cancel = new AbortController();
      const ended = assert.rejects(run(command, {}, { signal: cancel.signal }));
      await eventually('the processes run', () => count() === 2);
      cancel.abort();
      await ended;
      await eventually('all is gone', async () => count() === 0 && (await roots()) === '');
    });

    if (confined) {
      it('shows the action no home, socket, mount or network', async () => {
        const paths = [daemon.home, daemon.socketPath, daemon.mountPath, tools];
        const { stdout, stderr } = await run(
          sh(`for path in ${paths.join(' ')}; do test ! -e $path || echo sees $path; done
            for path in / /usr /etc . /tmp; do test ! -w $path || echo writes $path; done
            sed -n 's/^ *\\(.*\\):.*/\\1/p' /proc/net/dev | grep -x 'lo\\|e.*0'; grep CapEff /proc/self/status`),
        );
        assert.equal(stdout + stderr, 'writes .\nwrites /tmp\nlo\nCapEff:\t0000000000000000\n');
      });
    }

    it('ends every process when the daemon is killed, and clears the root at the next start', async () => {
      const { command, count } = sleepers();
      const ended = assert.rejects(run(command));
      await eventually('the processes run', () => count() === 2);
      assert.notEqual(await roots(), '');
      await daemon.kill();
      await ended;
      await eventually('the processes are gone', () => count() === 0);
      await daemon.restart();
      assert.equal(await roots(), '');
    });
  });
}

describe("running a cluster's action", function () {
  const world = useMountedDaemon();
  afterEach(() => {
    if (world.cluster) world.cluster.delayMs = 0;
  });

  it('downloads only what is read, and does not count the wait against the timeout', async () => {
    const inputs = { folder: { read: 'wanted' }, unread: 'not wanted' };
    const { action } = await putAction(world.upstream, {
      command: sh('cat folder/read'),
      inputs,
      timeout: { seconds: 1 },
    });
    world.cluster.delayMs = 700;
    const { status, stdout } = await runOn(world.client, action);
    assert.deepEqual([status, stdout], [null, 'wanted']);
    assert.equal(world.cluster.downloads(digestOf('not wanted')), 0);
  });

  it('cancels an action that waits for a download', async () => {
    const inputs = { slow: 'slow to come' };
    const command = sh('until test -e go; do sleep 0.05; done; cat slow');
    const { action } = await putAction(world.upstream, { command, inputs });
    const cancel = new AbortController();
    const ended = assert.rejects(runOn(world.client, action, { signal: cancel.signal }));
    const roots = () => world.daemon.shell('ls "$MOUNT"/scratch/.actions/*/ 2>/dev/null || :');
    await eventually('the root is filled', async () => (await roots()) === 'slow\n');
    let release;
    const until = new Promise((resolve) => (release = resolve));
    for (const method of ['read', 'batchReadBlobs']) world.cluster.inject(method, { until });
    await world.daemon.shell('cd "$MOUNT"/scratch/.actions/*/; touch go');
    await eventually('the download starts', () => world.cluster.downloads(digestOf(inputs.slow)) > 0);
    cancel.abort();
    await ended;
    await eventually('the root is gone', async () => (await roots()) === '');
    release();
  });

  it('ends an action that is running when the daemon stops', async () => {
    const { command, count } = sleepers();
    const { action } = await putAction(world.upstream, { command });
    const ended = assert.rejects(runOn(world.client, action));
    await eventually('the processes run', () => count() === 2);
    assert.equal((await world.daemon.stop()).code, 0);
    await ended;
    await eventually('the processes are gone', () => count() === 0);
    await world.restart();
  });

  it("names the platform properties that it cannot meet: the Action's, else the Command's", async () => {
    const platform = (fields) => ({
      properties: Object.entries(fields).map(([name, value]) => ({ name, value })),
    });
    const command = sh('', { platform: platform({ OSFamily: 'windows' }) });
    const unmet = async (fields) => {
      const { action } = await putAction(world.upstream, { command, platform: platform(fields) });
      return (await runOn(world.client, action)).notice.unmetPlatformProperties;
    };
    assert.deepEqual(await unmet({}), ['OSFamily']);
    assert.deepEqual(await unmet({ ISA: 'sparc-v9', OSFamily: 'Linux', 'container-image': 'x' }), [
      'ISA',
      'container-image',
    ]);
  });
});
