import assert from 'node:assert/strict';
import { readdirSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { Code, StatusError } from '#clientd/base/status-error.js';
import { SharedFile } from '#clientd/store/shared-file.js';
import { MIB, assertBytes, call, chunked, randomBlob, read, useCluster } from './rig.js';

describe('a blob on its way through the store', () => {
  const world = useCluster();

  for (const sizeBytes of [4096, MIB]) {
    it(`of ${sizeBytes} bytes is downloaded once for 100 readers`, async () => {
      const { digest, bytes } = await world.put(sizeBytes);
      await Promise.all(
        Array.from({ length: 100 }, async () => assertBytes(await read(world.route, digest), bytes)),
      );
      assert.equal(world.cluster.downloads(digest), 1);
    });
  }

  it('is served before its commit if it is small, and is there after a restart', async () => {
    const { digest, bytes } = await world.put(4096);
    (await world.route.blobs.open(digest, call())).close();
    assert.equal(world.rig.store.has(digest), false);
    assertBytes(await read(world.route, digest), bytes);
    await world.restart();
    assert.ok(world.rig.store.has(digest));
    assert.equal(world.cluster.downloads(digest), 1);
  });

  for (const [what, damage] of Object.entries({
    deleted: rmSync,
    truncated: (path) => truncateSync(path, 9),
  })) {
    it(`is downloaded again once its file is ${what}`, async () => {
      const { digest, bytes } = await world.put(MIB);
      await read(world.route, digest);
      await world.rig.store.database.flush();
      const { settledFolder, incomingFolder } = world.rig.store.parts.files;
      for (const folder of [incomingFolder, settledFolder]) {
        const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) =>
          entry.isFile(),
        );
        for (const file of files) damage(join(file.parentPath, file.name));
      }
      assertBytes(await read(world.route, digest), bytes);
      assert.equal(world.cluster.downloads(digest), 2);
    });
  }

  it('fails cleanly when the disk fills halfway, and passes once there is space', async () => {
    const [remote, fresh] = [await world.put(2 * MIB), randomBlob(2 * MIB)];
    const upload = () => world.route.blobs.write(fresh.digest, chunked(fresh.bytes), call());
    const { write } = SharedFile.prototype;
    SharedFile.prototype.write = async function (chunks, position) {
      if (position + Buffer.concat(chunks).length <= MIB) return write.call(this, chunks, position);
      throw StatusError.from(
        Object.assign(new Error('no space left on device'), { code: 'ENOSPC', errno: -28, syscall: 'write' }),
      );
    };
    try {
      await assert.rejects(upload(), { code: Code.RESOURCE_EXHAUSTED });
      await assert.rejects(world.route.blobs.open(remote.digest, call()), { code: Code.RESOURCE_EXHAUSTED });
    } finally {
      SharedFile.prototype.write = write;
    }
    await upload();
    for (const { digest, bytes } of [remote, fresh]) assertBytes(await read(world.route, digest), bytes);
  });
});
