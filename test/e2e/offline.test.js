import assert from 'node:assert/strict';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { digestOf } from '../fixtures/blobs.js';
import { run } from '../fixtures/child.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';

const BYTES = 1_500_000;
const TARGETS = `
gen(name = "old", cmd = 'noise old ${BYTES} > "$1"')
gen(name = "new", srcs = [":old"], cmd = 'cat $SRCS $SRCS > "$1"')
gen(name = "fallen", cmd = 'echo fallen > "$1"')
gen(name = "theirs", cmd = 'echo theirs > "$1"')
gen(name = "mine", srcs = [":theirs"], cmd = 'cat $SRCS $SRCS > "$1"')
`;

describe('Bazel 9 without its cluster', function () {
  this.timeout(300_000);
  // Nothing may work only because the cluster's last answers are still fresh.
  const world = useMountedDaemon({ execution: true, config: { cache: { existenceFor: '1ms' } } });
  let workspace;

  const cacheOnly = () => flagsFor(world.daemon, { execution: false });
  const build = async (flags, ...args) => (await workspace.run(['build', ...flags, ...args])).stderr;
  const clean = () => workspace.run(['clean', ...cacheOnly()]);
  const hashOf = async (name) => (await run('sha256sum', [join(workspace.bin, name)])).stdout.slice(0, 64);
  const hashOfText = (text) => digestOf(Buffer.from(text)).hash;

  async function clientd(...args) {
    const { node, project } = world.daemon;
    return (await world.daemon.run(node, [join(project, 'dist/cli/main.js'), ...args])).stdout;
  }

  before(function () {
    requireBazel(this);
    workspace = new BazelWorkspace();
    appendFileSync(join(workspace.path, 'BUILD'), TARGETS);
  });
  after(() => workspace?.close());

  it('rebuilds from local hits and builds new targets, whose results arrive after a kill -9', async () => {
    await build(cacheOnly(), '//:old');
    const old = await hashOf('old');

    world.cluster.goDown();
    await world.restart();
    await clean();
    const messages = await build(cacheOnly(), '//:new');
    assert.match(messages, /processes: 1 remote cache hit, .*1 \S*(sandbox|local)/);
    assert.doesNotMatch(messages, /WARNING/);
    assert.equal(await hashOf('old'), old);
    const built = await hashOf('new');
    assert.match(await clientd('status'), /^Cluster .*offline for .*ECONNREFUSED/m);
    assert.equal(world.daemon.logLines.filter(({ msg }) => /is offline/.test(msg)).length, 1);

    await world.restart({ kill: true });
    await world.daemon.waitForLog(/is offline/);
    world.cluster.resetCounts();
    await world.cluster.comeBack();
    await eventually('the result is sent', () => world.cluster.calls('updateActionResult') > 0);
    await clientd('flush');
    await clean();
    assert.match(await build([`--remote_cache=${world.casd.url}`], '//:new'), /2 remote cache hit/);
    assert.equal(await hashOf('new'), built);
  });

  it('falls back from remote execution, and rebuilds the outputs that are not here', async () => {
    await build([`--remote_cache=${world.casd.url}`], '//:theirs');
    await clean();
    assert.match(await build(cacheOnly(), '//:theirs', '//:old'), /2 remote cache hit/);

    assert.match(await clientd('offline'), /offline for .* by choice/);
    await world.restart({ kill: true });
    world.cluster.resetCounts();
    assert.equal(JSON.parse(await clientd('status', '--json')).clusters[0].offline.forced, true);
    assert.match(await build(cacheOnly(), '//:mine', '//:old'), /processes: .*2 \S*(sandbox|local)/);
    assert.equal((await world.daemon.waitForLog(/only an offline cluster has/)).files, 1);
    assert.equal(await hashOf('mine'), hashOfText('theirs\ntheirs\n'));

    const remote = flagsFor(world.daemon);
    const refused = await workspace.run(['build', ...remote, '//:fallen'], { check: false });
    assert.notEqual(refused.code, 0);
    assert.match(refused.stderr, /is offline by choice/);
    await build(remote, '--remote_local_fallback', '//:fallen');
    assert.equal(await hashOf('fallen'), hashOfText('fallen\n'));
    assert.equal(world.cluster.calls(), 0);

    assert.match(await clientd('online', ''), /: online$/m);
    await clientd('flush');
    assert.ok(world.cluster.calls('updateActionResult') >= 3);
  });
});
