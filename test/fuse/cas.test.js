import assert from 'node:assert/strict';
import { blobName, digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { forEachDriver, useMountedDaemon } from '../fixtures/mounted-daemon.js';

forEachDriver('cas/, for an ordinary user', (driver) => {
  const world = useMountedDaemon({ driver, ordinaryUser: true, config: { mount: { retryFor: '2s' } } });
  const sh = (script) => world.daemon.shell(`cd "$MOUNT/cas/blobs"\n${script}`);
  const failure = (command) => sh(`! ${command} 2>&1`);

  it('downloads a file once for many readers, and not for a stat', async () => {
    const digest = await world.upstream.put(noise('shared', 5_000_000));
    const name = blobName(digest);
    assert.equal(await sh(`stat -c '%s %a %u' file/${name}`), `5000000 444 ${world.daemon.uid}\n`);
    assert.equal(world.cluster.bytesServed(), 0);
    const paths = [`file/${name}`, `sha256/file/${name}`, `file/${name}`];
    const sums = await Promise.all(paths.map((path) => sh(`sha256sum <${path}`)));
    assert.deepEqual(sums, Array(3).fill(`${digest.hash}  -\n`));
    assert.equal(world.cluster.bytesServed(), digest.sizeBytes);
  });

  it('serves a local instance', async () => {
    const digest = await world.client.put('stays here', { instance: 'local/a' });
    assert.equal(await sh(`cat ../local/a/blobs/file/${blobName(digest)}`), 'stays here');
  });

  it('lists a large folder whole, and downloads no file for it', async () => {
    const names = Array.from({ length: 700 }, (_, n) => `${n}`.padStart(1 + (n % 250), '0'));
    const { root } = await putFolder(world.upstream, Object.fromEntries(names.map((name) => [name, 'same'])));
    const listed = await sh(
      `ls -U directory/${blobName(root)}; ls -l directory/${blobName(root)} >/dev/null`,
    );
    assert.deepEqual(listed.trim().split('\n'), names.sort());
    assert.equal(world.cluster.bytesServed(digestOf('same')), 0);
  });

  it('refuses every change', async () => {
    const { root } = await putFolder(world.upstream, {
      f: { $file: 'f', nodeProperties: { unixMode: { value: 0o644 } } },
      d: {},
    });
    const folder = `directory/${blobName(root)}`;
    for (const command of [
      'touch new',
      'mkdir new',
      'rm -f f',
      'rmdir d',
      'mv f g',
      'chmod 777 f',
      'echo x >>f',
      ': >f',
    ]) {
      assert.match(await failure(`bash -c 'cd ${folder}; ${command}'`), /Read-only file system/, command);
    }
    assert.equal(await sh(`cat ${folder}/f`), 'f');
  });

  it('has no entry for a malformed digest', async () => {
    const { hash } = digestOf('x');
    for (const name of [
      'x',
      hash,
      `${hash}-`,
      `${hash}--1`,
      `${hash}-01`,
      `${hash.toUpperCase()}-1`,
      `${hash}0-1`,
      `${hash}-${'9'.repeat(20)}`,
    ]) {
      assert.match(await failure(`stat file/${name}`), /No such file/, name);
    }
    assert.match(await failure(`stat md5/file/${hash}-1`), /No such file/);
  });

  it('gives EIO for a missing blob, logs why, and reads it once it exists', async () => {
    const digest = digestOf('comes later');
    const path = `file/${blobName(digest)}`;
    assert.match(await failure(`cat ${path}`), /Input\/output error/);
    const line = world.daemon.logLines.findLast((each) => each.digest === `${digest}`);
    assert.equal(line.path, `cas/blobs/${path}`);
    assert.match(line.cause, /not found|not have|missing/i);
    await world.upstream.put('comes later');
    assert.equal(await sh(`cat ${path}`), 'comes later');
  });

  it('gives EIO for wrong bytes, and never shows them', async () => {
    const digest = await world.upstream.put(noise('corrupted', 4_000_000));
    world.cluster.corrupt();
    assert.match(await failure(`head -c 1 file/${blobName(digest)}`), /^head: .*Input\/output error\n$/);
    world.cluster.heal();
    assert.equal(await sh(`sha256sum <file/${blobName(digest)}`), `${digest.hash}  -\n`);
  });
});
