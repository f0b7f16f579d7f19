import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Admin } from '#clientd/reapi/admin-methods.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { createDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { requireFuse } from '../fixtures/tools.js';
import { ACTION, BLOBS, LISTING, OUTPUT_BASE } from './contents.js';

const HERE = fileURLToPath(new URL('.', import.meta.url));

// If this fails, mend the code. These stores and configs stand for the ones that users have.
describe('what an earlier version left', function () {
  this.timeout(60_000);

  for (const { name } of readdirSync(HERE, { withFileTypes: true }).filter((entry) => entry.isDirectory())) {
    it(`opens whole: ${name}`, async function () {
      requireFuse(this);
      const daemon = await createDaemon();
      const client = connect(daemon.socketPath);
      try {
        mkdirSync(daemon.cacheDirectory, { recursive: true });
        execFileSync('tar', ['-xzf', join(HERE, name, 'cache.tar.gz'), '-C', daemon.cacheDirectory]);
        await daemon.start(['--config', join(HERE, name, 'clientd.json')]);
        assert.equal(await daemon.shell(LISTING), readFileSync(join(HERE, name, 'listing.txt'), 'utf8'));
        for (const bytes of [...Object.values(BLOBS), BLOBS.file.subarray(1)])
          assert.ok((await client.read(digestOf(bytes), { instance: 'local' })).equals(bytes));
        const request = { instanceName: 'local', actionDigest: ACTION.toMessage() };
        const { outputFiles } = await client.unary(ActionCache.getActionResult, request);
        assert.equal(outputFiles[0].digest.hash, digestOf(BLOBS.file).hash);
        const { outputPaths } = await client.unary(Admin.listOutputPaths, {});
        assert.deepEqual(
          outputPaths.map(({ id }) => id),
          [OUTPUT_BASE],
        );

        const { cache, clusters, executor, damage } = await client.unary(Admin.getStatus, {});
        assert.deepEqual(clusters.map(({ prefix }) => prefix).sort(), ['team', 'team/other']);
        assert.deepEqual([cache.maxSizeBytes, executor.slots, damage.losses], [64 << 20, 2, 0]);
        assert.ok(cache.pinnedBytes > BLOBS.large.length);
        const progress = await client.collect(Admin.verify, {});
        assert.deepEqual(
          progress.flatMap(({ findings }) => findings),
          [],
        );
      } finally {
        client.close();
        await daemon.close();
      }
    });
  }
});
