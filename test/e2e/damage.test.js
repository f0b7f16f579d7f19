import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync, readdirSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { blobName, digestOf, noise } from '../fixtures/blobs.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';

describe('damage', function () {
  const world = useMountedDaemon();
  const at = (...names) => join(world.daemon.cacheDirectory, ...names);
  const filesIn = (folder) =>
    readdirSync(at(folder), { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name));
  const fileWith = (folder, bytes) => filesIn(folder).find((path) => readFileSync(path).equals(bytes));
  const hashInMount = async (path) => (await world.daemon.shell(`sha256sum < "$MOUNT/${path}"`)).slice(0, 64);

  async function clientd(...args) {
    const child = world.daemon.spawnClientd([...args, '--json']);
    const { code } = await child.wait();
    assert.ok(child.stdout, child.stderr);
    return { code, ...JSON.parse(child.stdout) };
  }

  /** Changes every copy of `bytes` in a file, and puts its mtime back. */
  function alter(path, bytes) {
    const content = readFileSync(path);
    const mtime = statSync(path, { bigint: true })
      .mtimeNs.toString()
      .replace(/\d{9}$/, '.$&');
    assert.ok(content.includes(bytes));
    for (let start; (start = content.indexOf(bytes)) >= 0;) content[start + 5] ^= 1;
    writeFileSync(path, content, { flag: 'r+' });
    execFileSync('touch', ['-d', `@${mtime}`, path]);
  }

  it('fetches altered, cut and missing blobs again, for the socket and the mount', async () => {
    const harms = [alter, (path) => truncateSync(path, 9), (path) => rmSync(path)];
    const cases = [];
    for (const viaMount of [false, true]) {
      for (const [sizeBytes, harm] of [
        [3000],
        ...harms.flatMap((each) => [
          [50_000, each],
          [600_000, each],
        ]),
      ]) {
        const bytes = noise(cases.length, sizeBytes);
        cases.push({ viaMount, harm, bytes, digest: await world.client.put(bytes) });
      }
    }
    await eventually('all is synced', () => readdirSync(at('store/incoming')).length === 0);
    await world.daemon.stop();
    for (const { harm, bytes } of cases) {
      if (harm) harm(fileWith('store/blobs', bytes), bytes);
      else alter(at('store/index.mdb'), bytes);
    }
    await world.restart();
    for (const { viaMount, bytes, digest } of cases) {
      if (viaMount) assert.equal(await hashInMount(`cas/blobs/file/${blobName(digest)}`), digest.hash);
      else assert.ok((await world.client.read(digest)).equals(bytes));
    }
    const { damage } = await clientd('status');
    assert.deepEqual([damage.droppedBlobs, damage.losses], [cases.length, 0]);
  });

  it('sets aside a pinned blob and a cut pool file, which verify names and repairs', async () => {
    const bytes = noise('pinned', 400_000);
    const digest = await world.client.put(bytes, { instance: 'local' });
    const outputs = new OutputClient(world.client, world.daemon.mountPath);
    await outputs.start({ instance: 'local' });
    await outputs.stage({ out: digest });
    await world.daemon.shell('cd "$MOUNT/scratch"; echo kept > kept; printf 0123456789 > cut; sync cut');
    alter(fileWith('store/blobs', bytes), bytes);
    truncateSync(fileWith('pool', Buffer.from('0123456789')), 4);
    writeFileSync(at('pool/0/65000'), 'stray');
    const found = await clientd('verify');
    assert.deepEqual(
      [found.code, ...found.findings.map(({ subject }) => subject)],
      [1, `blob ${digest}`, `outputs/${outputs.id}/out`, 'scratch/cut', at('pool/0/65000')],
    );
    await assert.rejects(world.client.read(digest, { instance: 'local' }), { code: Code.NOT_FOUND });
    await world.restart();
    await assert.rejects(world.daemon.shell('echo more >> "$MOUNT/scratch/cut"'), /Input\/output error/);
    await world.daemon.stop();
    assert.equal((await clientd('verify', '--repair')).code, 0);
    assert.equal((await clientd('verify')).problems, 0);
    for (const text of ['0123', 'stray']) assert.ok(fileWith('damaged', Buffer.from(text)), text);
    assert.ok(filesIn('damaged').some((path) => path.includes(digest.hash)));
    await world.restart();
    assert.ok((await clientd('status')).damage.losses >= 4);
  });

  it('keeps scratch/ through gc', async () => {
    const bytes = noise('linked', 40_000);
    const name = blobName(await world.client.put(bytes, { instance: 'local' }));
    await world.daemon.shell(`ln "$MOUNT/cas/local/blobs/file/${name}" "$MOUNT/scratch/linked"`);
    assert.ok((await clientd('gc')).removedBlobs > 0);
    await world.restart();
    assert.equal(await hashInMount('scratch/kept'), digestOf('kept\n').hash);
    assert.equal(await hashInMount('scratch/linked'), digestOf(bytes).hash);
  });

  const harms = {
    cut: (path) => truncateSync(path, 12_288),
    overwritten: (path) => writeFileSync(path, noise(1, statSync(path).size)),
    'zeroed behind its head': (path) => writeFileSync(path, readFileSync(path).fill(0, 8192)),
    missing: (path) => rmSync(path),
  };
  for (const [name, harm] of Object.entries(harms)) {
    it(`starts afresh on a database that is ${name}, and keeps the old files`, async () => {
      await world.daemon.shell(`printf '${name}' > "$MOUNT/scratch/note"; sync "$MOUNT/scratch/note"`);
      await (name === 'cut' ? world.daemon.kill() : world.daemon.stop());
      harm(at('store/index.mdb'));
      if (name === 'overwritten') assert.equal((await clientd('verify')).code, 1);
      await world.restart();
      await world.daemon.waitForLog(/the database is unreadable/);
      assert.equal(await world.daemon.shell('ls "$MOUNT/scratch"'), '');
      assert.ok(fileWith('damaged', Buffer.from(name)));
    });
  }

  it('reads the whole database only after a second crash in a row', async () => {
    await world.daemon.shell('seq 99 > "$MOUNT/scratch/note"; sync "$MOUNT/scratch/note"');
    const probes = [];
    for (const kill of [false, true, true]) {
      await world.restart({ kill });
      await world.daemon.waitForLog(/^serving/);
      probes.push(world.daemon.logLines.some(({ msg }) => /whole database/.test(msg)));
    }
    assert.deepEqual(probes, [false, false, true]);
  });

  it('starts clean after the cache folder was deleted', async () => {
    await world.daemon.shell('echo gone > "$MOUNT/scratch/note"');
    await world.daemon.stop();
    rmSync(at(), { recursive: true });
    await world.restart();
    assert.equal(await world.daemon.shell('ls "$MOUNT/scratch"'), '');
    const { cache, damage } = await clientd('status');
    assert.deepEqual([cache.blobs, damage.losses], [0, 0]);
  });
});
