import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { manifest } from '#clientd/config/manifest.js';
import { blobName, digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { createDaemon } from '../fixtures/daemon.js';
import { useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';

async function runClientd(daemon, args) {
  const child = daemon.spawnClientd(args);
  const { code } = await child.wait();
  return { code, stdout: child.stdout, stderr: child.stderr };
}

describe('the commands for a running daemon', () => {
  const world = useMountedDaemon();
  const clientd = (...args) => runClientd(world.daemon, args);
  const report = async (...args) => JSON.parse((await clientd(...args, '--json')).stdout);

  async function startBuild(name) {
    const base = join(world.daemon.home, `bases/${name}`);
    const link = join(base, 'execroot/_main/bazel-out');
    mkdirSync(dirname(link), { recursive: true });
    writeFileSync(join(base, 'DO_NOT_BUILD_HERE'), `/src/${name}`);
    const out = new OutputClient(world.client, world.daemon.mountPath);
    await out.start({ outputPathAliases: { [link]: '.' } });
    symlinkSync(out.path, link);
    return Object.assign(out, { link });
  }

  it('status shows the daemon, its cluster and its builds, with no colour in a pipe', async () => {
    const out = await startBuild('shown');
    const expiry = Math.floor(Date.now() / 1000) + 3600;
    const token = [
      Buffer.from('{"alg":"HS256"}').toString('base64url'),
      Buffer.from(JSON.stringify({ exp: expiry })).toString('base64url'),
      'c2VjcmV0',
    ].join('.');
    await world.client.put('a blob', { headers: { authorization: `Bearer ${token}` } });

    const status = await report('status');
    assert.deepEqual(
      [status.version, status.pid, status.mount.path],
      [manifest.version, world.daemon.pid, world.daemon.mountPath],
    );
    assert.deepEqual([status.cache.maxSizeBytes, status.cache.blobs], [20 * 2 ** 30, 1]);
    assert.equal(status.clusters[0].healthy, true);
    assert.deepEqual(status.clusters[0].credentials, {
      source: 'remembered',
      expiresAt: new Date(expiry * 1000).toISOString(),
    });
    assert.deepEqual(
      status.runningBuilds.map(({ buildId, workspace }) => [buildId, workspace]),
      [[out.buildId, '/src/shown']],
    );

    world.cluster.inject('getCapabilities', { code: Code.UNAVAILABLE, message: 'on \x1b[5mfire' });
    const { code, stdout } = await clientd('status');
    assert.equal(code, 0);
    assert.match(stdout, /^Cluster +\(default\), grpc:.*offline for .*on \\x1b\[5mfire/m);
    assert.match(stdout, /^Build +\/src\/shown, for \d+ s/m);
    assert.ok(!stdout.includes('\x1b') && !stdout.includes(token));
    world.cluster.heal();
    assert.match((await clientd('online')).stdout, /: online$/m);
    await out.clean();
  });

  it('outputs counts what is held of what is promised, and removes a path', async () => {
    const out = await startBuild('counted');
    await out.stage({
      read: await world.upstream.put(noise('r', 1000)),
      'd/unread': await world.upstream.put(noise('u', 20_000)),
    });
    await world.daemon.shell(`cd ${out.path}; cat read >local`);
    const [{ name, files, heldBytes, promisedBytes }] = await report('outputs');
    assert.deepEqual([name, files, heldBytes, promisedBytes], ['counted', 3, 2000, 22_000]);
    assert.match(
      (await clientd('outputs')).stdout,
      /^counted +\/src\/counted +3 +2\.0 KiB of 21\.5 KiB +building$/m,
    );

    assert.match((await clientd('outputs', 'remove', 'counted')).stderr, /a build is running.*--force/);
    assert.match((await clientd('outputs', 'remove', 'other')).stderr, /no output path is named "other"/);
    await out.finish();
    assert.equal((await clientd('outputs', 'rm', '/src/counted')).code, 0);
    assert.equal(await world.daemon.shell('ls "$MOUNT/outputs"'), '');
  });

  it('fetch downloads what is under a path and behind its symlinks, and nothing else', async () => {
    const out = await startBuild('fetched');
    const contents = {
      'bin/é': noise(1, 300),
      'bin/d/large': noise(2, 3_000_000),
      'lib/linked': noise(3, 50),
      'lib/other': noise(4, 60),
    };
    for (const [path, bytes] of Object.entries(contents))
      await out.stage({ [path]: await world.upstream.put(bytes) });
    await world.daemon.shell(
      `cd ${out.path}/bin; ln -s ${out.link}/lib/linked é-runfile; ln -s . loop; ln -s /etc away; ln -s none dangling`,
    );
    const { root } = await putFolder(world.upstream, { a: { b: 'in cas' } });
    const paths = [`${out.link}/bin`, `${world.daemon.mountPath}/cas/blobs/directory/${blobName(root)}`];

    const { files, downloadedBytes } = await report('fetch', ...paths);
    assert.deepEqual([files, downloadedBytes], [4, 3_000_356]);
    assert.equal(world.cluster.bytesServed(digestOf(contents['lib/other'])), 0);
    world.cluster.resetCounts();
    assert.match((await clientd('fetch', ...paths)).stdout, /^4 files: downloaded 0 B, had 2\.9 MiB already/);
    await world.daemon.shell(`cat ${out.path}/bin/{é,d/large,é-runfile} ${paths[1]}/a/b >/dev/null`);
    assert.equal(world.cluster.bytesServed(), 0);
    await out.clean();
  });

  it('fetch names what it cannot get, and gets the rest', async () => {
    const out = await startBuild('partly');
    await out.stage({ lost: digestOf('nobody has it'), there: await world.upstream.put('there') });
    const { code, stdout, stderr } = await clientd('fetch', out.path);
    assert.equal(code, 1);
    assert.match(stdout, /downloaded 5 B/);
    assert.match(stderr, new RegExp(`outputs/${out.id}/lost: .*\n.*1 file could not be fetched`));
    assert.deepEqual((await clientd('fetch', '/etc')).code, 2);
    assert.match((await clientd('fetch', `${out.path}/none`)).stderr, /none does not exist/);
    await out.clean();
  });

  it('gc frees the oldest blobs first, and never what exists only here', async () => {
    await clientd('gc');
    const out = await startBuild('pinning');
    const pinned = noise('pinned', 2_000_000);
    await world.client.put(pinned, { instance: 'local' });
    await world.daemon.shell(
      `cd "$MOUNT"; ln cas/local/blobs/file/${blobName(digestOf(pinned))} ${out.path}/f; echo mine >scratch/f`,
    );
    const digests = [];
    for (const seed of [1, 2, 3, 4])
      digests.push(await world.client.put(noise(seed, 4_000_000), { instance: 'local' }));

    const { usedBytes } = (await report('status')).cache;
    const partly = await report('gc', '--to', `${usedBytes - 6_000_000}`);
    assert.equal(partly.removedBlobs, 2);
    assert.deepEqual(await world.client.findMissing(digests, { instance: 'local' }), digests.slice(0, 2));

    const { code, stdout } = await clientd('gc', '--to', '1 mb');
    assert.equal(code, 1);
    assert.match(stdout, /1\.9 MiB exist only here/);
    assert.equal(
      await world.daemon.shell(`cat "$MOUNT/scratch/f"; sha256sum <${out.path}/f`),
      `mine\n${digestOf(pinned).hash}  -\n`,
    );
    await out.clean();
    assert.equal((await report('gc')).pinnedBytes, 0);
    assert.match((await clientd('gc', '--to', 'lots')).stderr, /--to: "lots" is not a size/);
  });

  it('reload adds a cluster without unmounting, and keeps the old config when the new is wrong', async () => {
    const digest = await world.upstream.put('through the new route');
    const read = () => world.client.read(digest, { instance: 'added' });
    const holder = world.daemon.spawn('sh', [
      '-c',
      'cd "$0/scratch"; echo in; until [ -e go ]; do sleep .05; done',
      world.daemon.mountPath,
    ]);
    await holder.until('the shell', ({ stdout }) => stdout.includes('in'));

    world.daemon.configure({ clusters: { added: world.cluster.url }, cache: { maxSize: '1GiB' } });
    assert.match(
      (await clientd('reload')).stdout,
      /Reloaded.*\nChanges to cache take effect at the next start/,
    );
    assert.equal(`${await read()}`, 'through the new route');
    assert.equal(
      await world.daemon.shell(`cat "$MOUNT/cas/added/blobs/file/${blobName(digest)}"`),
      'through the new route',
    );

    world.daemon.configure({ clutsers: {} });
    const { code, stderr } = await clientd('reload');
    assert.equal(code, 2);
    assert.match(stderr, /config\.json: clutsers/);
    assert.deepEqual(
      (await report('status')).clusters.map(({ prefix }) => prefix),
      ['added'],
    );
    await world.daemon.shell('touch "$MOUNT/scratch/go"');
    assert.equal((await holder.wait()).code, 0);
  });
});

describe('the commands, with no daemon', () => {
  let daemon;
  before(async () => (daemon = await createDaemon()));
  after(() => daemon.close());

  it('exit with 3 and say how to start one', async () => {
    for (const args of [['status'], ['outputs'], ['gc'], ['reload'], ['fetch', '.']]) {
      const { code, stderr } = await runClientd(daemon, args);
      assert.equal(code, 3, args[0]);
      assert.match(stderr, /not running.*clientd start/);
    }
    assert.deepEqual(JSON.parse((await runClientd(daemon, ['status', '--json'])).stdout), { running: false });
  });

  it('each have an example in their help', async () => {
    const { stdout } = await runClientd(daemon, ['--help']);
    const names = [...stdout.split('Commands:')[1].matchAll(/^ {2}([a-z]+)/gm)].map(([, name]) => name);
    assert.ok(names.includes('status'));
    for (const name of names.filter((each) => each !== 'help')) {
      assert.match((await runClientd(daemon, ['help', name])).stdout, /^Examples?:\n {2}.*clientd /m, name);
    }
  }).timeout(120_000);
});
