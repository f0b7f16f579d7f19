import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { asText, inBin, readOutputs } from '../fixtures/bazel-outputs.js';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';

/** buildbox-casd refuses an action whose output is a symlink. */
const TARGETS = ['--', '//...', '//:odd_tree', '//:unsandboxed', '//:fanout', '-//:dangling'];
const SMALL = ['--large_mb=1', '--actions=2', '--files=1'];
const INTERRUPTED = 8;
const ODD_NAME = 'with space/naïve 日本語.txt';

/** What a user might do in bazel-bin between two builds. Most hit both remote and local outputs. */
const MISHAPS = {
  'overwritten in place': `
    for file in plain.txt empty.txt local_step unsandboxed '${ODD_NAME}'; do
      chmod u+w "$file"; echo mine >"$file"
    done
    chmod u+w answer.h; : >answer.h
    chmod u+w large.bin; printf mine | dd of=large.bin conv=notrunc status=none`,
  'overwritten by other outputs': `
    mv -f sub/dir/other.txt plain.txt; mv -f unsandboxed local_step; ln -f answer.h empty.txt
    mv tree swapped; mv odd_tree tree; mv swapped odd_tree`,
  'replaced by folders': `
    for file in plain.txt local_step alias; do rm -f $file; mkdir $file; echo mine >$file/mine; done`,
  'replaced by symlinks': `
    ln -sf answer.h plain.txt; ln -sf nowhere local_step; ln -sf empty.txt empty.loop; mv -f empty.loop runner
    ln -sfn answer.h alias; discard odd_tree; ln -s tree odd_tree`,
  'replaced by files': 'for path in tree local_tree alias sub; do discard $path; echo mine >$path; done',
  'changed inside a tree artifact': `
    chmod -R u+w tree local_tree odd_tree
    echo mine >tree/a/b/c/deep.txt; mv local_tree/top.txt local_tree/a/zero; echo mine >odd_tree/added`,
  'overwritten through runfiles': `
    cd runner.runfiles/_main; chmod u+w plain.txt tree/top.txt; echo mine | tee plain.txt tree/top.txt`,
  'touched and made writable': 'chmod u+w plain.txt local_step; touch plain.txt local_step tree/top.txt',
  deleted: `
    chmod -R u+w tree; rm -f plain.txt local_step alias '${ODD_NAME}' tree/a/zero`,
  'deleted by the folder': 'discard sub hello.objs tree local_tree runner.runfiles',
  'all deleted': 'cd ../bazel-out; discard ./*',
};
const DISCARD = 'discard() { find "$@" -type d -exec chmod u+w {} +; rm -rf "$@"; }';

async function eventually(what, check) {
  const deadlineMs = Date.now() + 120_000;
  while (!(await check())) {
    assert.ok(Date.now() < deadlineMs, `waited in vain for ${what}`);
    await sleep(100);
  }
}

// The cases share one Bazel server, since only a server that remembers the last build can be surprised.
// Each starts from a finished build, and leaves one.
for (const version of [7, 9]) {
  describe(`ordinary work with Bazel ${version}`, function () {
    this.timeout(300_000);
    const suite = new Cleanup();
    let cluster, otherCluster, daemon, service, workspace, neighbour, expected, firstSummary;

    const build = (flags = service, { where = workspace, ...options } = {}) =>
      where.run(['build', ...SMALL, ...flags, ...TARGETS], options);
    const outputPathOf = async (where) => (await inBin(where, 'cd ../bazel-out; pwd -P')).trim();
    const isInMount = async (where) => (await outputPathOf(where)).startsWith(`${daemon.mountPath}/outputs/`);

    /** Builds through the daemon, compares the outputs with a clean local build's, and gives Bazel's report. */
    async function buildAndCompare(flags = service, { where = workspace, ...options } = {}) {
      const { stderr } = await build(flags, { where, ...options });
      assert.ok(await isInMount(where));
      assert.deepEqual(asText(await readOutputs(where)), expected);
      return stderr;
    }

    before(async function () {
      requireBazel(this, `bazel${version}`);
      requireTools(this, 'buildbox-casd', 'bwrap');
      requireFuse(this);
      const startCluster = async () =>
        suite.add(await FaultyCluster.start(suite.add(await startCasd({ execution: true })).url));
      cluster = await startCluster();
      otherCluster = await startCluster();
      daemon = suite.add(
        await startDaemon({ config: { clusters: { '': cluster.url, other: otherCluster.url } } }),
      );
      service = flagsFor(daemon);
      workspace = suite.add(new BazelWorkspace(`bazel${version}`));
      neighbour = suite.add(new BazelWorkspace(`bazel${version}`));

      const [{ stderr }] = await Promise.all([build(), build([], { where: neighbour })]);
      firstSummary = /processes: .*/.exec(stderr)[0];
      expected = asText(await readOutputs(neighbour));
    });
    after(() => suite.run());

    it('runs remote, sandboxed and unsandboxed actions in one build, and none in the next', async () => {
      for (const strategy of [/\d remote[.,]/, /\d \w+-sandbox/, /\d local/])
        assert.match(firstSummary, strategy);
      assert.deepEqual(asText(await readOutputs(workspace)), expected);
      assert.match(await buildAndCompare(), /1 process: (\d+ action cache hit, )?1 internal/);
    });

    it('gives outputs their non-ASCII names', async () => {
      assert.equal(await inBin(workspace, `cat '${ODD_NAME}' 'odd_tree/é è.txt'`), 'odd\nodd\n');
    });

    it('runs a program with its runfiles', async () => {
      const { stdout } = await workspace.run(['run', ...SMALL, ...service, '//:runner']);
      assert.match(stdout, /^plain 0\ndeep\ntool\n.*42/);
    });

    for (const strategy of ['remote', 'sandboxed', 'local']) {
      it(`keeps the log and undeclared outputs of a ${strategy} test`, async () => {
        const flags = [
          `--strategy=TestRunner=${strategy}`,
          '--nocache_test_results',
          '--nozip_undeclared_test_outputs',
        ];
        const { stdout, stderr } = await workspace.run([
          'test',
          ...SMALL,
          ...service,
          ...flags,
          '//:pass_test',
        ]);
        assert.match(stdout + stderr, /\/\/:pass_test +PASSED/);
        assert.match(stderr, new RegExp(`process.*\\d (\\w+-)?${strategy.replace('boxed', 'box')}[.,]`));
        const seen = await inBin(
          workspace,
          'cd ../bazel-testlogs/pass_test; cat test.log test.outputs/d/extra.txt',
        );
        assert.match(seen, /plain 0\ndeep\ntool\n.*42.*\nextra\n$/);
        await buildAndCompare();
      });
    }

    async function withSourceEdited(work) {
      const source = join(workspace.path, 'answer.c');
      const original = readFileSync(source, 'utf8');
      writeFileSync(source, `${original}int added = 1;\n`);
      try {
        await work();
      } finally {
        writeFileSync(source, original);
      }
    }

    it('follows edits of a source behind a symlink output', async () => {
      await withSourceEdited(async () => {
        await build();
        assert.equal(await inBin(workspace, 'grep -l added source_alias hello'), 'source_alias\nhello\n');
      });
      await buildAndCompare();
    });

    it('builds on after older outputs are put back', async () => {
      await withSourceEdited(async () => {
        await build();
        await inBin(workspace, 'mkdir aside; mv hello hello.objs aside');
      });
      await build();
      await inBin(workspace, 'rm -rf hello hello.objs; mv aside/* .; rmdir aside');
      await buildAndCompare();
    });

    for (const [mishap, script] of Object.entries(MISHAPS)) {
      it(`builds on after outputs are ${mishap}`, async () => {
        await inBin(workspace, `${DISCARD}\n${script}`);
        await buildAndCompare();
      });
    }

    it('builds on after a folder of outputs is replaced by a symlink to its like', async () => {
      await inBin(workspace, 'rm -rf fanout/0; ln -s 1 fanout/0');
      // Bazel deletes the stale output through the link, which costs it the other one until the next build.
      await build();
      await buildAndCompare();
    });

    it('builds on after the service was off, and a source changed meanwhile', async () => {
      await withSourceEdited(async () => {
        await build([]);
        assert.ok(!(await isInMount(workspace)));
        await build();
        assert.equal(await inBin(workspace, 'grep -c added hello'), '1\n');
      });
      await build([]);
      assert.deepEqual(asText(await readOutputs(workspace)), expected);
      await buildAndCompare();
    });

    /**
     * Bazel 7 can miss an interrupt in an action that it is just preparing, and then runs that action to its end.
     * So only the action that is seen under way may be a long one. From a salt of 1000, the local one is.
     */
    async function interrupt(salt, isUnderWay) {
      const bazel = workspace.spawn([
        'build',
        ...SMALL,
        '--jobs=4',
        `--salt=${salt}`,
        ...service,
        '//:unsandboxed',
        '//:hello',
      ]);
      try {
        await eventually('the action to start', async () => bazel.status || (await isUnderWay()));
      } finally {
        await bazel.stop('SIGINT', 120_000);
      }
      assert.equal(bazel.status.code, INTERRUPTED, bazel.stderr);
    }

    it('builds on after Ctrl-C during a local action', async () => {
      const isHalfWritten = async () =>
        (await inBin(workspace, 'cat unsandboxed || true')).includes('top 1000');
      await interrupt(1000, isHalfWritten);
      await buildAndCompare();
    });

    it('builds on after Ctrl-C during a remote action', async () => {
      cluster.resetCounts();
      // Only three of the actions have no inputs, so a fourth starts after new outputs have been staged.
      cluster.inject('execute', { times: 3 });
      cluster.inject('execute', { times: 1, until: new Promise(() => {}) });
      try {
        await interrupt(999, () => cluster.calls('execute') > 3);
      } finally {
        cluster.heal();
      }
      await buildAndCompare();
    });

    it('moves to another instance and back', async () => {
      await build([...service, '--remote_instance_name=other', '--salt=1']);
      assert.equal(await inBin(workspace, 'cat plain.txt tree/top.txt'), 'plain 1\ntop 1\n');
      assert.ok(otherCluster.calls('execute') > 0);
      await buildAndCompare();
      // With nothing else changed, the outputs that one cluster made are the inputs of the other's action.
      await inBin(workspace, 'rm -f remote_step hello');
      await buildAndCompare([...service, '--remote_instance_name=other']);
      await buildAndCompare();
    });

    it('keeps two workspaces apart that build at once', async () => {
      await Promise.all([build([...service, '--salt=2']), buildAndCompare(service, { where: neighbour })]);
      assert.equal(await inBin(workspace, 'cat plain.txt'), 'plain 2\n');
      await Promise.all([buildAndCompare(), neighbour.run(['clean', ...service])]);
    });

    for (const clean of [['clean'], ['clean', '--expunge']]) {
      it(`removes the output path at \`${clean.join(' ')}\` with the flags`, async () => {
        const outputPath = await outputPathOf(workspace);
        await workspace.run([...clean, ...service]);
        await daemon.run('test', ['!', '-e', outputPath]);
        await buildAndCompare();
      });

      it(`starts afresh after \`${clean.join(' ')}\` without the flags`, async () => {
        await inBin(workspace, 'echo stale >left-over');
        await workspace.run(clean);
        await buildAndCompare();
      });
    }

    it('moves to another digest function', async () => {
      // buildbox-casd speaks SHA-256 only, so the daemon itself is the cache.
      const flags = [...flagsFor(daemon, { execution: false }), '--remote_instance_name=local'];
      const options = { startupFlags: ['--digest_function=blake3'] };
      await buildAndCompare(flags, options);
      await inBin(workspace, `${DISCARD}; discard plain.txt tree`);
      assert.match(await buildAndCompare(flags, options), /2 remote cache hit/);
    });

    it('takes digests from an extended attribute', async () => {
      // After the case above, this is also the way back to SHA-256.
      const options = { startupFlags: ['--unix_digest_hash_attribute_name=user.checksum.sha256'] };
      await buildAndCompare(service, options);
      for (const mishap of ['overwritten in place', 'overwritten by other outputs']) {
        await inBin(workspace, MISHAPS[mishap]);
        await buildAndCompare(service, options);
      }
    });
  });
}
