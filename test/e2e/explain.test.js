import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { BazelWorkspace, STARTUP_FLAGS, findLauncher, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { createHome } from '../fixtures/home.js';
import { requireFuse } from '../fixtures/tools.js';

const TOOL = process.env.EXPLAIN_TEST_BAZEL ?? 'bazel9';

const buildFile = (word) => `
load("//:rules.bzl", "gen", "link", "script_test")
genrule(name = "first", srcs = ["source.txt"], outs = ["1.txt"], cmd = "cat $< $< > $@")
genrule(name = "sibling", srcs = ["source.txt"], outs = ["s.txt"], cmd = "wc -c < $< > $@")
genrule(name = "second", srcs = ["1.txt"], outs = ["2.txt"], cmd = "rev $< > $@")
genrule(name = "third", srcs = ["2.txt"], outs = ["3.txt"], cmd = "(cat $<; echo 3) > $@")
genrule(name = "word", outs = ["word.txt"], cmd = "echo ${word} > $@")
genrule(name = "time", outs = ["time.txt"], cmd = "date +%s%N > $@")
genrule(name = "stamped", srcs = ["time.txt"], outs = ["stamped.txt"], cmd = "rev $< > $@")
genrule(name = "local", outs = ["local.txt"], cmd = "date +%s%N > $@", tags = ["no-remote", "manual"])
gen(name = "tree", kind = "directory", srcs = ["deep.txt"], cmd = "mkdir -p $1/a; rev $SRCS > $1/a/b", tags = ["manual"])
gen(name = "flat", srcs = [":tree"], cmd = "cat $SRCS/a/b $SRCS/a/b > $1", tags = ["manual"])
link(name = "alias", src = ":flat", tags = ["manual"])
script_test(name = "test", srcs = [":alias", "deep.txt"], body = "true", tags = ["manual"])
`;

const MODES = [
  { name: 'remote execution', folder: 'executed', execution: true, isLogged: false },
  { name: 'a cache, through clientd bazel', folder: 'logged', execution: false, isLogged: true },
  { name: 'a cache alone', folder: 'cached', execution: false, isLogged: false },
];

describe('clientd explain, with Bazel', function () {
  this.timeout(300_000);
  const cleanup = new Cleanup();
  let user, workspace, env;

  function write(path, text, options) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text, options);
  }

  before(async function () {
    requireBazel(this, TOOL);
    requireFuse(this);
    user = cleanup.add(await createHome());
    await user.clientd(['start']);
    workspace = cleanup.add(new BazelWorkspace(TOOL));
    const { program, userRoot, env: launcherEnv } = findLauncher(TOOL, dirname(workspace.path));
    const startup = [`--output_user_root=${userRoot}`, `--output_base=${workspace.outputBase}`];
    const script = `#!/bin/sh\nexec ${[program, ...startup, ...STARTUP_FLAGS].join(' ')} "$@"\n`;
    write(join(user.home, 'bin/bazel'), script, { mode: 0o755 });
    write(join(workspace.path, '.bazelversion'), `${TOOL.at(-1)}.x\n`);
    env = { ...launcherEnv, PATH: `${user.home}/bin:${process.env.PATH}` };
  });
  after(() => cleanup.run());

  for (const { name, folder, execution, isLogged } of MODES) {
    describe(`on ${name}`, () => {
      const seesInputs = execution || isLogged;
      const label = (target) => `//${folder}:${target}`;
      const edit = (file, text) => write(join(workspace.path, folder, file), text);
      const targetsOf = (cause) => [cause, ...cause.consequences].map(({ run }) => run.target.split(':')[1]);
      let actionEnv = ['--action_env=COLOUR=red', '--action_env=API_TOKEN=first-secret'];

      async function bazel(command, ...args) {
        const words = [command, ...flagsFor(user, { execution }), ...actionEnv, ...args];
        const options = { cwd: workspace.path, env, timeoutMs: 240_000 };
        const { stderr } = await (isLogged
          ? user.clientd(['bazel', ...words], options)
          : workspace.run(words));
        assert.doesNotMatch(stderr, /WARNING.*execution.log|clientd: /);
      }

      async function onlyCause(...args) {
        const { causes, notes } = await user.json(['explain', ...args]);
        assert.equal(causes.length, 1, JSON.stringify({ causes, notes }, undefined, 2));
        return causes[0];
      }

      before(async () => {
        edit('BUILD', buildFile('hello'));
        edit('source.txt', `${folder} one\n`);
        edit('deep.txt', `${folder} deep\n`);
        await bazel('build', label('all'));
      });

      it('sums up a first build', async () => {
        const cause = await onlyCause();
        assert.equal(cause.summary, 'no earlier run is known');
        assert.equal(targetsOf(cause).length, 7);
      });

      it(
        seesInputs ? 'names an edited source as the one cause' : 'says that it cannot see inputs',
        async () => {
          edit('source.txt', `${folder} edited\n`);
          await bazel('build', label('all'));
          const chain = await onlyCause(label('third'));
          assert.deepEqual(targetsOf(chain), ['first', 'second', 'third']);
          const { stdout } = await user.clientd(['explain']);
          if (!seesInputs) return assert.match(stdout, /which cannot be seen[^]*with "clientd bazel"/);
          assert.match(stdout, /4 actions ran, for 1 reason\.\n\ninput \w+\/source.txt changed\n/);
          assert.equal(chain.consequences[1].changes[0].name.split('/').at(-1), '2.txt');
        },
      );

      it('names a changed argument', async () => {
        edit('BUILD', buildFile('goodbye'));
        await bazel('build', label('all'));
        const { changes, run } = await onlyCause();
        assert.equal(run.target, label('word'));
        assert.equal(changes.length, 1);
        assert.equal(changes[0].kind, 'argument');
        assert.match(`${changes[0].before} to ${changes[0].after}`, /echo hello .* to .*echo goodbye /);
      });

      it('names a changed --action_env, and masks a secret', async () => {
        actionEnv = ['--action_env=COLOUR=blue', '--action_env=API_TOKEN=second-secret'];
        await bazel('build', label('all'));
        const cause = await onlyCause();
        assert.deepEqual(cause.changes, [
          { kind: 'environment', name: 'API_TOKEN', before: '[masked]', after: '[masked]' },
          { kind: 'environment', name: 'COLOUR', before: 'red', after: 'blue' },
        ]);
        assert.equal(targetsOf(cause).length, 7);
        assert.doesNotMatch(JSON.stringify(cause), /-secret/);
      });

      it('flags a rule that writes the time', async () => {
        await bazel('clean');
        await bazel('build', '--noremote_accept_cached', label('stamped'));
        const cause = await onlyCause();
        assert.equal(cause.isNondeterministic, true);
        assert.deepEqual(targetsOf(cause), ['time', 'stamped']);
        assert.match(cause.changes[0].name, /\/time.txt$/);
      });

      if (seesInputs) {
        it('follows an edit through a tree, a symlink and runfiles', async () => {
          await bazel('test', label('test'));
          edit('deep.txt', `${folder} deeper\n`);
          await bazel('test', label('test'));
          const cause = await onlyCause();
          assert.equal(cause.summary, `input ${folder}/deep.txt changed`);
          assert.deepEqual([...new Set(targetsOf(cause))].sort(), ['flat', 'test', 'tree']);
        });
      }

      if (isLogged) {
        it('sees an action that never asks the cache', async () => {
          await bazel('build', label('word'), label('local'));
          await bazel('clean');
          await bazel('build', label('word'), label('local'));
          const cause = await onlyCause();
          assert.equal(cause.run.target, label('local'));
          assert.match(cause.summary, /different outputs for the same inputs.*may not be cached/);
        });
      }
    });
  }

  describe('on a cluster that is only a cache', () => {
    let cluster;
    const bazel = (...words) =>
      user.clientd(['bazel', ...words], { cwd: workspace.path, env, timeoutMs: 240_000 });
    const build = () => bazel('build', '--remote_executor=', '//far:third', '//far:sibling');
    const serverPid = () => readFileSync(join(workspace.outputBase, 'server/server.pid.txt'), 'utf8');

    before(async () => {
      const far = cleanup.add(await startDaemon({ config: { mount: false } }));
      cluster = cleanup.add(await FaultyCluster.start(far.url));
      write(
        join(user.home, '.config/clientd/clientd.json'),
        JSON.stringify({ clusters: { '': cluster.url }, mount: { prefetch: false } }),
      );
      await user.clientd(['restart']);
      write(join(workspace.path, 'far/BUILD'), buildFile('hello'));
      write(join(workspace.path, 'far/source.txt'), 'far one\n');
    });

    it('leaves a server that plain Bazel started running', async () => {
      await workspace.run(['clean']);
      const pid = serverPid();
      await build();
      assert.equal(serverPid(), pid);
    });

    it('names an edited source, and downloads no output for its log', async () => {
      await bazel('clean');
      await bazel('shutdown');
      await user.clientd(['gc']);
      cluster.resetCounts();
      assert.match((await build()).stderr, / 4 remote cache hit/);
      assert.equal(cluster.bytesServed(), 0);
      const pid = serverPid();
      await bazel('query', '//far:third');
      write(join(workspace.path, 'far/source.txt'), 'far edited\n');
      await build();
      const { causes } = await user.json(['explain']);
      assert.deepEqual(
        causes.map(({ summary }) => summary),
        ['input far/source.txt changed'],
      );
      assert.equal(serverPid(), pid);
    });
  });
});
