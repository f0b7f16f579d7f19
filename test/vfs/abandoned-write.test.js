import assert from 'node:assert/strict';
import { gate } from '../cache/rig.js';
import { blobName, digestOf, noise } from '../fixtures/blobs.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';

const CHANGES = {
  append: { command: "sh -c 'printf late >>append'", apply: (bytes) => [bytes, Buffer.from('late')] },
  truncate: { command: 'truncate -s 1000 truncate', apply: (bytes) => [bytes.subarray(0, 1000)] },
};

describe('a change to a lazy file whose program is killed during the download', function () {
  const world = useMountedDaemon();
  const sh = (script) => world.daemon.shell(`cd "$MOUNT/scratch"\n${script}`);

  for (const [name, { command, apply }] of Object.entries(CHANGES)) {
    it(`shows through the kernel once it is made: ${name}`, async () => {
      const bytes = noise(name, 5_000_000);
      const digest = await world.upstream.put(bytes);
      const { open: release, opened } = gate();
      world.cluster.inject('read', { until: opened });
      await sh(`ln ../cas/blobs/file/${blobName(digest)} ${name}; chmod 644 ${name}`);

      const changing = sh(`${command} & echo $! >${name}.pid; ! wait $!`);
      await eventually('the download began', () => world.cluster.downloads(digest) === 1);
      await sh(`until [ -s ${name}.pid ]; do sleep 0.05; done; kill -KILL "$(cat ${name}.pid)"`);
      await changing;
      const size = async () => Number(await sh(`stat -c %s ${name}`));
      assert.equal(await size(), bytes.length);

      release();
      const expected = digestOf(Buffer.concat(apply(bytes)));
      await eventually('the size is the new one', async () => (await size()) === expected.sizeBytes, 20_000);
      assert.equal(await sh(`sha256sum <${name}`), `${expected.hash}  -\n`);
    });
  }
});
