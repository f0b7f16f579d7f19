import assert from 'node:assert/strict';
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { systemClock } from '#clientd/base/clock.js';
import { createLog } from '#clientd/base/log.js';
import { Code } from '#clientd/base/status-error.js';
import { Cache } from '#clientd/cache/cache.js';
import { OutputPaths } from '#clientd/outputs/output-paths.js';
import { lookOutside } from '#clientd/outputs/outside-path.js';
import { Store } from '#clientd/store/store.js';
import { FileType, NodeId } from '#clientd/vfs/attributes.js';
import { openVfs } from '#clientd/vfs/vfs.js';
import { digestOf } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireFuse, requireTools, toolPath } from '../fixtures/tools.js';

const HOUR_MS = 3_600_000;
const HASHED_NAME = 'f'.repeat(32);

/** An output base as Bazel lays it out. */
function makeBase(name = HASHED_NAME, workspace = '/src/app') {
  const base = join(temporaryDirectory('bases'), 'parent', name);
  const link = join(base, 'execroot/_main/bazel-out');
  mkdirSync(dirname(link), { recursive: true });
  writeFileSync(join(base, 'DO_NOT_BUILD_HERE'), workspace);
  return { base, link, aliases: { [link]: '.' } };
}

describe('output paths', () => {
  const world = useMountedDaemon();
  const sh = (script) => world.daemon.shell(`cd "$MOUNT/outputs"\n${script}`);
  const newClient = () => new OutputClient(world.client, world.daemon.mountPath);

  async function build(out, { link, aliases }, files = {}) {
    await out.start({ outputPathAliases: aliases });
    rmSync(link, { recursive: true, force: true });
    symlinkSync(out.path, link);
    await out.stage(files);
    await out.finish();
  }

  it('have readable names that last, and that take nothing over', async () => {
    await sh('echo mine >naïve_app');
    const [first, second, chosen] = [newClient(), newClient(), newClient()];
    const bases = [
      makeBase(HASHED_NAME, '/a/naïve app'),
      makeBase(HASHED_NAME, '/b/naïve app'),
      makeBase('asan', '/c/web'),
    ];
    for (const [index, out] of [first, second, chosen].entries()) await build(out, bases[index]);
    assert.equal(
      await sh('readlink naïve_app-2 naïve_app-3 web-asan; cat naïve_app'),
      `${first.id}\n${second.id}\n${chosen.id}\nmine\n`,
    );

    await first.clean();
    await build(second, bases[1]);
    assert.equal(await sh('ls -d naïve*'), 'naïve_app\nnaïve_app-3\n');
  });

  for (const [what, change] of [
    ['built', (link) => mkdirSync(link)],
    ['cleaned', () => {}],
  ]) {
    it(`are emptied when Bazel has ${what} without the service`, async () => {
      const [out, base] = [newClient(), makeBase()];
      await build(out, base, { f: await world.upstream.put('kept') });
      await build(out, base);
      assert.equal(await sh(`ls ${out.id}`), 'f\n');
      rmSync(base.link);
      change(base.link);
      await build(out, base);
      assert.equal(await sh(`ls ${out.id}`), '');
    });
  }

  it("keep their files when the output base is a container's", async () => {
    const out = newClient();
    const outputPathAliases = { '/only/in/a/container/execroot/_main/bazel-out': '.' };
    await out.start({ outputPathAliases });
    await out.stage({ f: digestOf('') });
    await out.finish();
    await out.start({ outputPathAliases });
    assert.equal(await sh('ls container/'), 'f\n');
  });

  it('give no type for a folder that took the place of an output between builds', async () => {
    const [out, base] = [newClient(), makeBase()];
    await build(out, base, { f: digestOf(''), 'd/g': digestOf('') });
    await sh(`cd ${out.id}; rm -f f; mkdir f`);
    await out.start({ outputPathAliases: base.aliases });
    assert.deepEqual(await out.stat('f', 'd'), ['no type', 'directory']);
  });

  describe('and the prefix', () => {
    it('is refused when wrong, with the right one', async () => {
      const out = newClient();
      for (const outputPathPrefix of [
        world.daemon.mountPath,
        `${world.daemon.mountPath}/scratch`,
        '/tmp',
        '~/clientd/outputs',
      ]) {
        await assert.rejects(out.start({ outputPathPrefix }), (error) => {
          assert.equal(error.code, Code.INVALID_ARGUMENT);
          return error.message.endsWith(`output_path_prefix=${out.prefix}`);
        });
      }
      await sh(`test ! -e ${out.id}`);
    });

    it('may be empty, the root, or spelt another way', async () => {
      const out = newClient();
      const link = join(world.daemon.home, 'elsewhere');
      symlinkSync('clientd', link);
      const suffixFor = async (outputPathPrefix) => (await out.start({ outputPathPrefix })).outputPathSuffix;
      assert.equal(await suffixFor(''), out.path);
      assert.equal(await suffixFor('/'), out.path.slice(1));
      assert.equal(await suffixFor(`${out.prefix}/`), out.id);
      assert.equal(await suffixFor(`${link}/outputs`), out.id);
    });

    it('may be where a container binds the mount', async function () {
      requireTools(this, 'bwrap');
      const out = newClient();
      const binds = ['--dev-bind', '/', '/', '--tmpfs', '/mnt', '--bind', out.prefix, '/mnt/out'];
      const container = world.daemon.spawn(toolPath('bwrap'), [
        ...binds,
        '--die-with-parent',
        'sh',
        '-c',
        'echo up; exec sleep 60',
      ]);
      try {
        await container.until('the container', ({ stdout }) => stdout.includes('up'));
        await out.start({ outputPathPrefix: '/mnt/out' });
        await out.stage({ 'd/f': digestOf('') });
        await sh(`ln -s /mnt/out/${out.id}/d ${out.id}/link`);
        assert.deepEqual(await out.stat('link/f'), [digestOf('')]);
      } finally {
        await container.stop('SIGKILL');
      }
    });
  });

  it('refuse aliases that make no sense', async () => {
    await assert.rejects(newClient().start({ outputPathAliases: { relative: '.' } }), /not an absolute path/);
    await assert.rejects(newClient().start({ outputPathAliases: { '/a': '..' } }), /leaves the output path/);
  });
});

describe('reclaiming output paths', () => {
  const cleanup = new Cleanup();
  let nowMs, paths, tree;
  const names = () => [...tree.rows.list(NodeId.OUTPUTS)].map(({ name }) => name).sort();
  const after = async (hours) => {
    nowMs += hours * HOUR_MS;
    await paths.reclaim();
    return names();
  };

  async function build(aliases, { ends = true } = {}) {
    const record = await paths.begin({ id: 'id', buildId: 'b', isRunning: true, aliases, lastUsedMs: nowMs });
    if (!tree.lookup(NodeId.OUTPUTS, 'id'))
      tree.create(NodeId.OUTPUTS, 'id', { mode: FileType.FOLDER, owner: tree.owner });
    if (ends) await paths.end(record);
  }

  async function open(keepForHours = 30 * 24) {
    nowMs = Date.now();
    const directory = temporaryDirectory('paths');
    const parts = { directory, clock: { ...systemClock, nowMs: () => nowMs }, log: createLog('silent') };
    const store = cleanup.add(await Store.open({ ...parts, maxSizeBytes: 64 << 20 }));
    Object.assign(parts, { store, database: store.database });
    const routes = cleanup.add(new Cache({ ...parts, clusters: [], existenceForMs: 0 }));
    ({ tree } = cleanup.add(openVfs({ ...parts, routes, owner: { uid: 0, gid: 0 }, retryForMs: 0 })));
    paths = cleanup.add(
      new OutputPaths({ ...parts, tree, keepForMs: keepForHours * HOUR_MS, mountPath: () => '/mount' }),
    );
  }
  afterEach(() => cleanup.run());

  it('takes one that is unused for keepFor, with its name', async () => {
    await open();
    const { aliases } = makeBase();
    await build(aliases);
    assert.deepEqual(await after(29 * 24), ['app', 'id']);
    await build(aliases);
    assert.deepEqual(await after(29 * 24), ['app', 'id']);
    assert.deepEqual(await after(2 * 24), []);
  });

  it('gives a build that has not ended a day', async () => {
    await open(1);
    await build({}, { ends: false });
    assert.deepEqual(await after(23), ['id']);
    assert.deepEqual(await after(2), []);
  });

  it('takes one whose output base has been gone for a day without a break', async () => {
    await open();
    const { base, aliases } = makeBase();
    await build(aliases);
    renameSync(base, `${base}.away`);
    await after(0);
    assert.deepEqual(await after(23), ['app', 'id']);
    renameSync(`${base}.away`, base);
    await after(0);
    rmSync(base, { recursive: true });
    await after(2);
    assert.deepEqual(await after(23), ['app', 'id']);
    assert.deepEqual(await after(1), []);
  });

  const survivors = {
    "a container's, under a folder that exists here too": ({ base }) => rmSync(base, { recursive: true }),
    'one on an unplugged disk':
      ({ base }) =>
      () =>
        renameSync(dirname(base), `${dirname(base)}.unplugged`),
    'one on an unplugged disk whose mount point remains':
      ({ base }) =>
      () => {
        renameSync(dirname(base), `${dirname(base)}.unplugged`);
        mkdirSync(dirname(base));
      },
  };
  for (const [what, prepare] of Object.entries(survivors)) {
    it(`leaves ${what}`, async () => {
      await open();
      const base = makeBase();
      const afterBuild = prepare(base);
      await build(base.aliases);
      afterBuild?.();
      await after(1);
      assert.ok((await after(48)).includes('id'));
    });
  }

  it('happens by itself in a running daemon', async function () {
    requireFuse(this);
    const daemon = cleanup.add(await startDaemon({ config: { outputs: { keepFor: '1s' } } }));
    const out = new OutputClient(cleanup.add(connect(daemon.socketPath)), daemon.mountPath);
    await out.start();
    assert.equal(await daemon.shell('ls "$MOUNT/outputs"'), `${out.id}\n`);
    await out.finish();
    await eventually('it is gone', async () => (await daemon.shell('ls "$MOUNT/outputs"')) === '');
  });
});

describe('a look outside the mount', () => {
  it('stops where a symlink leads into the mount', async () => {
    const root = temporaryDirectory('outside');
    symlinkSync('mount/scratch', join(root, 'link'));
    symlinkSync('loop', join(root, 'loop'));
    const look = (path, options) => lookOutside(join(root, path), join(root, 'mount'), options);
    assert.deepEqual(await look('link/base'), { kind: 'in mount', path: join(root, 'mount/scratch/base') });
    assert.ok((await look('link', { followsLast: false })).stats.isSymbolicLink());
    assert.deepEqual([await look('loop'), await look('none/x')], [{ kind: 'unknown' }, { kind: 'absent' }]);
  });
});

describe('StartBuild with no mount', () => {
  const cleanup = new Cleanup();
  afterEach(() => cleanup.run());

  it('says why there is none', async () => {
    const occupied = temporaryDirectory('occupied');
    writeFileSync(join(occupied, 'file'), '');
    for (const [mount, message] of [
      [false, /no mount: its config says "mount": false/],
      [{ path: occupied }, /no mount: .* is not empty/],
    ]) {
      const daemon = cleanup.add(await startDaemon({ config: { mount } }));
      const out = new OutputClient(cleanup.add(connect(daemon.socketPath)), daemon.mountPath);
      await assert.rejects(out.start(), { code: Code.FAILED_PRECONDITION, message });
    }
  });
});
