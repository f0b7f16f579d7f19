import assert from 'node:assert/strict';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { digestOf, noise } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { run } from '../fixtures/child.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { startTlsFront } from '../fixtures/tls.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';

const TARGET = `gen(name = "doubled", srcs = ["input.bin"], outs = ["doubled.bin"], cmd = 'cat $SRCS $SRCS > "$1"')\n`;
const EXECUTED = /processes: .*\b1 remote[.,]/;
const CACHED = /processes: .*\b1 remote cache hit/;

for (const version of [7, 9]) {
  describe(`Bazel ${version}, with the daemon as its proxy`, function () {
    this.timeout(300_000);
    const suite = new Cleanup();
    const test = new Cleanup();
    let casd, workspace, input, output;

    /** Builds from clean and checks the output. Gives Bazel's messages and its own record of its calls. */
    async function build(flags, options) {
      const logFile = join(workspace.path, '../calls.log');
      await workspace.run(['clean'], options);
      const { stderr } = await workspace.run(
        ['build', ...flags, `--remote_grpc_log=${logFile}`, '//:doubled'],
        options,
      );
      assert.doesNotMatch(stderr, /WARNING.*(remote|API|version|capabilit|cache|compress|digest)/i);
      // A child reads, so that a stuck mount fails the test in time.
      const { stdout } = await run('sha256sum', [join(workspace.bin, 'doubled.bin')]);
      assert.equal(stdout.slice(0, 64), digestOf(output).hash);
      return { stderr, calls: readFileSync(logFile, 'latin1') };
    }

    /** Executes through one empty daemon, then hits through another, so that the bytes come from the cluster. */
    async function executeThenHit(cluster, flags = []) {
      let calls = '';
      for (const expected of [EXECUTED, CACHED]) {
        const daemon = test.add(await startDaemon({ config: { mount: false, clusters: { farm: cluster } } }));
        const built = await build([
          `--remote_executor=${daemon.url}`,
          '--remote_instance_name=farm',
          ...flags,
        ]);
        assert.match(built.stderr, expected);
        calls += built.calls;
      }
      return calls;
    }

    function assertMoved(calls, kind) {
      assert.ok(
        new RegExp(`farm/uploads/[-\\w]+/${kind}/${digestOf(input)}`).test(calls),
        `no upload to ${kind}`,
      );
      assert.ok(calls.includes(`farm/${kind}/${digestOf(output)}`), `no download from ${kind}`);
    }

    before(async function () {
      requireBazel(this, `bazel${version}`);
      requireTools(this, 'buildbox-casd', 'bwrap');
      casd = suite.add(await startCasd({ execution: true }));
      workspace = suite.add(new BazelWorkspace(`bazel${version}`));
      appendFileSync(join(workspace.path, 'BUILD'), TARGET);
    });
    beforeEach(function () {
      input = Buffer.from(noise(this.currentTest.title, 1_500_000).toString('hex'));
      output = Buffer.concat([input, input]);
      writeFileSync(join(workspace.path, 'input.bin'), input);
    });
    afterEach(() => test.run());
    after(() => suite.run());

    it('builds on buildbox-casd', async () => {
      assertMoved(await executeThenHit(casd.url), 'blobs');
    });

    it('builds with zstd, which buildbox-casd lacks', async () => {
      assertMoved(await executeThenHit(casd.url, ['--remote_cache_compression']), 'compressed-blobs/zstd');
    });

    it('builds on a cluster behind TLS', async () => {
      const front = test.add(await startTlsFront(casd.address));
      assertMoved(await executeThenHit({ url: front.url, tls: { ca: front.caFile } }), 'blobs');
      assert.ok(front.clientNames.length >= 2, 'each daemon shakes hands');
    });

    // Last, since the startup flag costs a new server.
    it('caches with BLAKE3 on local, and finds the output in the mount', async function () {
      requireFuse(this);
      const daemon = test.add(await startDaemon());
      const options = { startupFlags: ['--digest_function=blake3'] };
      const flags = [`--remote_cache=${daemon.url}`, '--remote_instance_name=local'];
      const name = `blobs/blake3/${digestOf(output, DigestFunction.byName('blake3')).hash}/${output.length}`;

      const first = await build(flags, options);
      assert.ok(new RegExp(`local/uploads/[-\\w]+/${name}`).test(first.calls), 'no upload by BLAKE3');
      const second = await build(flags, options);
      assert.match(second.stderr, CACHED);
      assert.ok(second.calls.includes(`local/${name}`), 'no download by BLAKE3');
      const lazy = await build(
        [...flagsFor(daemon, { execution: false }), '--remote_instance_name=local'],
        options,
      );
      assert.match(lazy.stderr, CACHED);
      assert.ok(!lazy.calls.includes(`local/${name}`), 'Bazel downloaded the output itself');
    });
  });
}
