import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { blobName, digestOf, encodeFolder, noise, putFolder } from '../fixtures/blobs.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';

const FILE_BYTES = 4096;
const numbered = (count) => Array.from({ length: count }, (_, index) => String(index).padStart(2, '0'));
const mapOf = (names, valueOf) => Object.fromEntries(names.map((name) => [name, valueOf(name)]));
const filesOf = (seed, count) => mapOf(numbered(count), (name) => noise(`${seed}/${name}`, FILE_BYTES));
const treeOf = (seed, folders, files) =>
  mapOf(numbered(folders), (name) => filesOf(`${seed}/${name}`, files));
/** Time for a prefetch that should not happen to show itself. */
const settle = () => sleep(150);

function usePrefetchWorld(config) {
  const world = useMountedDaemon({ config });
  beforeEach(() => (world.cluster.delayMs = 5));
  world.fetches = () => world.cluster.calls('batchReadBlobs') + world.cluster.calls('read');
  world.fetchedOf = (files) => Object.values(files).filter((each) => world.cluster.downloads(digestOf(each)));
  world.sh = (folder, script) => world.daemon.shell(`cd '${folder}'; export LC_ALL=C; ${script}`);
  world.put = async (spec, kind = 'directory') => {
    const { root, tree } = await putFolder(world.upstream, spec);
    return `${world.daemon.mountPath}/cas/blobs/${kind}/${blobName(kind === 'tree' ? tree : root)}`;
  };
  world.build = async (files, outputs = new OutputClient(world.client, world.daemon.mountPath)) => {
    const digests = {};
    for (const [path, bytes] of files) digests[path] = await world.upstream.put(bytes);
    await outputs.start();
    await outputs.stage(digests);
    await outputs.finish();
    return outputs;
  };
  return world;
}

describe('prefetch', () => {
  const world = usePrefetchWorld();
  const { sh, put, build, fetches, fetchedOf } = world;

  async function assertReadsAhead(folder, names, contents) {
    const sum = await sh(folder, `${names} | xargs cat | sha256sum`);
    assert.equal(sum.split(' ')[0], digestOf(Buffer.concat(contents)).hash);
    assert.ok(fetches() < contents.length / 3, `${fetches()} calls for ${contents.length} files`);
  }

  for (const kind of ['directory', 'tree']) {
    it(`reads ahead through the folders of a ${kind}`, async () => {
      const spec = treeOf(kind, 8, 25);
      const contents = numbered(8).flatMap((folder) => numbered(25).map((file) => spec[folder][file]));
      const names = `printf '%s\\n' ${numbered(8)
        .flatMap((a) => numbered(25).map((b) => `${a}/${b}`))
        .join(' ')}`;
      await assertReadsAhead(await put(spec, kind), names, contents);
    });
  }

  for (const order of ['listed', 'sorted']) {
    it(`reads ahead through an output path in ${order} order`, async () => {
      const files = numbered(150).map((_, index) => [`d/f${(index * 37) % 150}`, noise(order + index, 900)]);
      const { path } = await build(files);
      const read = order === 'listed' ? files : files.toSorted(([a], [b]) => (a < b ? -1 : 1));
      const names = `find d -type f ${order === 'sorted' ? '| sort' : ''}`;
      await assertReadsAhead(
        path,
        names,
        read.map(([, bytes]) => bytes),
      );
    });
  }

  it('fetches the folders ahead of find, and no file', async () => {
    const spec = mapOf(numbered(10), (name) => treeOf(`find/${name}`, 10, 1));
    assert.equal(Number(await sh(await put(spec), 'find . -type f | wc -l')), 100);
    await settle();
    assert.ok(fetches() < 30, `${fetches()} calls for 111 folders`);
    assert.deepEqual(Object.values(spec).flatMap(Object.values).flatMap(fetchedOf), []);
  });

  it('fetches nothing more for ls, cp -l or one file', async () => {
    const spec = {
      ...filesOf('one', 20),
      a: { b: { c: filesOf('deep', 9) }, d: filesOf('d', 1) },
      e: { f: 'f' },
    };
    const scratch = `${world.daemon.mountPath}/scratch`;
    await sh(await put(spec), `ls -l; cp -l 0* ${scratch}; cat a/b/c/00 >/dev/null`);
    await settle();
    assert.equal(world.cluster.log.flatMap(({ request }) => request.digests ?? []).length, 5);
  });

  it('stays in the one folder that is read', async () => {
    const spec = treeOf('stay', 2, 30);
    await sh(await put(spec), 'cat 00/* >/dev/null');
    await settle();
    assert.equal(world.cluster.downloads(encodeFolder(spec['01']).root), 0);
  });

  it('wastes nothing on scattered reads, and little on a run that stops', async () => {
    const files = filesOf('scattered', 99);
    const folder = await put(files);
    await sh(folder, 'cat 50 60 70 80 90 >/dev/null');
    await settle();
    assert.equal(fetchedOf(files).length, 5);
    await sh(folder, 'cat 0[0-4] >/dev/null');
    await eventually('it reads ahead', () => fetchedOf(files).length > 10);
    await settle();
    assert.ok(fetchedOf(files).length <= 5 + 4 * 5);
  });

  it('serves a read whose prefetch hangs', async () => {
    const files = filesOf('hang', 20);
    const folder = await put(files);
    await sh(folder, 'cat 00 01 >/dev/null');
    world.cluster.resetCounts();
    world.cluster.inject('batchReadBlobs', { times: 1 });
    world.cluster.inject('batchReadBlobs', { times: 1, until: new Promise(() => {}) });
    await sh(folder, 'cat 02 >/dev/null');
    await eventually('the prefetch is sent', () => fetches() === 2);
    assert.equal((await sh(folder, 'sha256sum 03')).split(' ')[0], digestOf(files['03']).hash);
    await world.restart();
  });

  it('neither logs a failed guess nor takes it for a loss, and keeps no wrong byte', async () => {
    const files = filesOf('fail', 20);
    const folder = await put(files);
    const digests = Object.values(files).map((bytes) => digestOf(bytes));
    assert.deepEqual(await world.client.findMissing(digests), []);
    await sh(folder, 'cat 00 01 >/dev/null');
    const logged = () => world.daemon.child.stdout + world.daemon.child.stderr;
    const before = logged();
    world.cluster.resetCounts();
    const spoil = ({ responses: [lost, wrong] }) => {
      Object.assign(lost, { status: { code: Code.NOT_FOUND }, data: Buffer.alloc(0) });
      wrong.data[0] ^= 1;
    };
    world.cluster.inject('batchReadBlobs', { times: 1 });
    world.cluster.inject('batchReadBlobs', { times: 1, rewrite: spoil });
    await sh(folder, 'cat 02 >/dev/null');
    await eventually('the prefetch is sent', () => fetches() === 2);
    await settle();
    await world.client.findMissing(digests);
    assert.equal(world.cluster.calls('findMissingBlobs'), 0);
    const sum = await sh(folder, 'cat 03 04 | sha256sum');
    assert.equal(sum.split(' ')[0], digestOf(Buffer.concat([files['03'], files['04']])).hash);
    assert.equal(logged(), before);
  });

  it('fetches what was read after earlier builds, across a restart, until it goes unread', async () => {
    const version = (number) => [
      ['bin/test', noise(`test ${number}`, 600_000)],
      ['bin/unread', noise(`unread ${number}`, 100)],
    ];
    const served = (number) => version(number).map(([, bytes]) => world.cluster.bytesServed(digestOf(bytes)));
    const { id, path } = await build(version(0));
    await sh(path, 'cat bin/test >/dev/null');
    await world.restart();
    const outputs = new OutputClient(world.client, world.daemon.mountPath, id);
    for (const number of [1, 2, 3]) {
      await build(version(number), outputs);
      await eventually('the new binary is fetched', () => served(number)[0] === 600_000);
      assert.equal(served(number)[1], 0);
    }
    await build(version(4), outputs);
    await settle();
    assert.deepEqual(served(4), [0, 0]);
  });
});

describe('the limits of prefetch', () => {
  const world = usePrefetchWorld({ cache: { maxSize: '20MiB' } });

  it('holds at most a tenth of the cache unread', async () => {
    const version = (number) => ['a', 'b', 'c'].map((name) => [name, noise(name + number, 900_000)]);
    const outputs = await world.build(version(0));
    await world.sh(outputs.path, 'cat a b c >/dev/null');
    world.cluster.resetCounts();
    await world.build(version(1), outputs);
    await eventually('two are fetched', () => world.cluster.bytesServed() >= 1_800_000);
    await settle();
    assert.equal(world.cluster.bytesServed(), 1_800_000);
  });

  it('is off when mount.prefetch is false', async () => {
    await world.daemon.restart({ clusters: { '': world.cluster.url }, mount: { prefetch: false } });
    const files = filesOf('off', 30);
    await world.sh(await world.put(files), 'cat 0* >/dev/null');
    await settle();
    assert.equal(world.fetchedOf(files).length, 10);
  });
});
