import assert from 'node:assert/strict';
import { appendFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { asText, inBin, readOutputs } from '../fixtures/bazel-outputs.js';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';

/** Remote and local actions, each reading the other's outputs. */
const TARGETS = ['//:remote_step', '//:slow', '--//:large_mb=1', '--//:sleep=2'];
/** Bazel always runs one action of its own, for the workspace status. */
const NO_ACTION = /INFO: 1 process: (\d+ action cache hit, )?1 internal\./;
const GATED = ['//:sandboxed', '//:bare'];
const RUN_AT_ONCE = ['--jobs=4', '--local_resources=cpu=4'];
/** By default Bazel tries for 3 s, which a start on a loaded machine can exceed. */
const PATIENT = '--remote_retries=20';

/**
 * Local actions that outlast a restart: one that ends while there is no mount cannot deliver its outputs. The
 * sandboxed one reads its inputs first, since its mount namespace keeps the old, dead mount.
 */
function gatedRules(gate) {
  const wait = `echo waiting; until [ -e ${gate} ]; do sleep 0.2; done`;
  const copy = 'cat $SRCS > "$1"';
  const rule = (name, cmd, tags) =>
    `gen(name = "${name}", srcs = [":plain"], cmd = '${cmd}', tags = ${JSON.stringify(tags)})\n`;
  return (
    rule('sandboxed', `${copy}; ${wait}`, ['no-remote']) +
    rule('bare', `${wait}; ${copy}`, ['no-remote', 'no-sandbox'])
  );
}

for (const version of [7, 9]) {
  describe(`Bazel ${version}, when the daemon restarts or the cluster is emptied`, function () {
    this.timeout(300_000);
    const suite = new Cleanup();
    let casd, cluster, daemon, workspace, expected;

    const config = (existenceFor) => ({ clusters: { '': cluster.url }, cache: { existenceFor } });
    const build = (flags = [], options) =>
      workspace.run(['build', ...flagsFor(daemon), ...TARGETS, ...flags], options);
    const assertOutputs = async () => assert.deepEqual(asText(await readOutputs(workspace)), expected);
    const listAttributes = () => inBin(workspace, 'find . -printf "%p %y %m %s %T@ %C@ %l\\n" | sort');

    /** A sandbox hides the temporary folder, but not the output base. */
    const gate = () => join(workspace.outputBase, 'gate');

    async function haveActionsStarted() {
      if (cluster.calls('execute') === 0) return false;
      const printed = await inBin(workspace, 'cat "$(pwd -P)"/../../_tmp/actions/stdout-* || true');
      return printed === 'waiting\n'.repeat(GATED.length);
    }

    /** A daemon that holds nothing, and a build that leaves some outputs on the cluster alone. */
    async function buildAfresh(existenceFor) {
      await daemon?.close();
      daemon = await startDaemon({ config: config(existenceFor) });
      await build();
    }

    async function restart(signal) {
      await daemon.stop(signal);
      await daemon.start();
    }

    before(async function () {
      requireBazel(this, `bazel${version}`);
      requireTools(this, 'buildbox-casd', 'bwrap');
      requireFuse(this);
      casd = suite.add(await startCasd({ execution: true }));
      cluster = suite.add(await FaultyCluster.start(casd.url));
      suite.add({ close: () => daemon?.close() });
      workspace = suite.add(new BazelWorkspace(`bazel${version}`));
      appendFileSync(join(workspace.path, 'BUILD'), gatedRules(gate()));
      await workspace.run(['build', ...TARGETS]);
      expected = asText(await readOutputs(workspace));
      await workspace.run(['clean']);
      await buildAfresh('1h');
    });
    afterEach(() => cluster?.heal());
    after(() => suite.run());

    it('heals in the first build after one failed read', async () => {
      await casd.restart();
      await assert.rejects(inBin(workspace, 'cat slow'), /Input\/output error/);
      await build();
      await assertOutputs();
    });

    for (const signal of ['SIGTERM', 'SIGKILL']) {
      it(`shows every output after ${signal}, before any build, and then runs no action`, async () => {
        const attributes = await listAttributes();
        await restart(signal);
        assert.equal(await listAttributes(), attributes);
        await assertOutputs();
        cluster.resetCounts();
        assert.match((await build()).stderr, NO_ACTION);
        assert.equal(cluster.calls('execute') + cluster.calls('getActionResult'), 0);
      });
    }

    for (const signal of ['SIGTERM', 'SIGKILL']) {
      it(`goes on with remote, sandboxed and unsandboxed actions after ${signal}`, async () => {
        await inBin(workspace, 'rm -f slow');
        rmSync(gate(), { force: true });
        cluster.resetCounts();
        const running = build([...GATED, ...RUN_AT_ONCE, '--noremote_accept_cached', PATIENT], {
          check: false,
        });
        try {
          await eventually('the actions started', haveActionsStarted, 60_000);
          await restart(signal);
        } finally {
          writeFileSync(gate(), '');
        }
        const { code, stderr } = await running;
        assert.equal(code, 0, stderr);
        for (const kind of [/1 \w+-sandbox[.,]/, /1 local[.,]/, /1 remote[.,]/]) assert.match(stderr, kind);
        const gated = await inBin(workspace, 'cat sandboxed bare; rm sandboxed bare');
        assert.equal(gated, 'plain 0\nother\n'.repeat(2));
        await assertOutputs();
      });
    }

    it('heals in the first build after existenceFor', async () => {
      await buildAfresh('1s');
      await casd.restart();
      await sleep(1000);
      await build();
      await daemon.waitForLog(/removed lost outputs/);
      await assertOutputs();
    });
  });
}
