import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { loadConfig } from '#clientd/config/load-config.js';
import { TrafficSamples } from '#clientd/insight/activity/traffic.js';
import { totalOf } from '#clientd/insight/browse/traffic-buckets.js';
import { Activity } from '#clientd/reapi/activity-methods.js';
import { Admin } from '#clientd/reapi/admin-methods.js';
import { History } from '#clientd/reapi/history-methods.js';
import { admin } from '#clientd/reapi/messages.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { createDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { REQUESTS, fetchFrom, measureMetrics } from '../fixtures/metrics.js';
import { requireFuse } from '../fixtures/tools.js';
import { openStore } from '../store/store-fixture.js';
import { ACTION, BLOBS, BUILD, ENTRY, LISTING, OUTPUT_BASE, UNSENT_ACTION } from './contents.js';

const HERE = fileURLToPath(new URL('.', import.meta.url));

const { Outcome } = admin.ActionRun;
/** The blob that the build read, and the result that it looked up. */
const MIN_LOCAL_BYTES = BLOBS.file.length + 1;

async function checkHistory(client) {
  const { build, actions } = await client.unary(History.getBuild, { build: '' });
  const writtenBytes = Object.values(BLOBS).reduce((sum, { length }) => sum + length, 0);
  assert.deepEqual([build.id, build.tool], [BUILD, 'bazel 9.0.0']);
  assert.deepEqual([build.hits, build.misses, build.failures], [0, 3, 1]);
  assert.deepEqual([build.readBytes, build.writtenBytes], [BLOBS.file.length, writtenBytes]);
  assert.deepEqual(
    actions.map((run) => [run.target, run.mnemonic, run.outcome, run.exitCode, run.failed]),
    [
      ['//:uploaded', 'Genrule', Outcome.UPLOADED, 0, false],
      ['//:missed', 'Genrule', Outcome.MISSED, 0, false],
      ['//:failed', 'Genrule', Outcome.EXECUTED, 3, true],
    ],
  );
  const [uploaded, missed, failed] = actions;
  assert.equal(uploaded.path, `cas/local/blobs/sha256/action/${ACTION.hash}-${ACTION.sizeBytes}`);
  assert.deepEqual(
    uploaded.outputs.map(({ path, digest }) => [path, digest.hash]),
    [['out', digestOf(BLOBS.file).hash]],
  );
  // Some fingerprints are stored, and are compared with those that a later version works out.
  assert.equal(Buffer.from(uploaded.outputsFingerprint).toString('hex'), '997e50a499b45406');
  assert.equal(missed.action.hash, UNSENT_ACTION.hash);
  assert.equal(failed.stderr.hash, digestOf('broken\n').hash);
  assert.ok(build.startedAtMs > 0 && build.startedAtMs <= uploaded.startedAtMs);
  assert.equal(failed.endedAtMs, build.endedAtMs);
  return build;
}

/** Before any request adds to them. */
async function checkStats(client) {
  const { actions, blobs, entries, executions, localBytes } = await client.unary(Activity.getStats, {});
  assert.deepEqual([actions.localHits, actions.misses, actions.writes], [1, 1, 1]);
  assert.deepEqual([blobs.localHits, entries.writes, executions], [1, 1, 1]);
  assert.ok(localBytes >= MIN_LOCAL_BYTES);
}

/** In the store itself, since the page shows only the last week. */
async function checkTraffic(daemon, untilMs) {
  const store = await openStore(daemon.cacheDirectory);
  try {
    const samples = new TrafficSamples(store.database, 100).samples();
    const { hits, misses, localBytes } = totalOf(samples.filter(({ startMs }) => startMs <= untilMs));
    assert.deepEqual([hits, misses], [1, 1]);
    assert.ok(localBytes >= MIN_LOCAL_BYTES);
  } finally {
    await store.close();
  }
}

async function checkHttp(daemon, configFile) {
  const rose = await measureMetrics(daemon, async () => {
    const response = await fetchFrom(daemon, ENTRY.path, { headers: { 'x-team': 'web' } });
    assert.equal(await response.text(), ENTRY.text);
  });
  assert.deepEqual(rose(REQUESTS, ['kind', 'status', 'team']), { 'raw hit web': 1 });
  const { config } = await loadConfig(configFile, { HOME: daemon.home });
  const { namespaces, readOnlyUsers, anonymous, hosts } = config.sharing;
  assert.deepEqual(
    [namespaces, readOnlyUsers, anonymous, hosts],
    [['local/shared'], ['reader'], 'read', ['cache.example']],
  );
}

// If this fails, mend the code. These stores and configs stand for the ones that users have.
describe('what an earlier version left', function () {
  for (const { name } of readdirSync(HERE, { withFileTypes: true }).filter((entry) => entry.isDirectory())) {
    it(`opens whole: ${name}`, async function () {
      requireFuse(this);
      const daemon = await createDaemon();
      const client = connect(daemon.socketPath);
      try {
        mkdirSync(daemon.cacheDirectory, { recursive: true });
        execFileSync('tar', ['-xzf', join(HERE, name, 'cache.tar.gz'), '-C', daemon.cacheDirectory]);
        const configFile = join(HERE, name, 'clientd.json');
        await daemon.start(['--config', configFile]);
        await checkStats(client);
        const { endedAtMs } = await checkHistory(client);
        await checkHttp(daemon, configFile);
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
        await daemon.stop();
        await checkTraffic(daemon, endedAtMs);
      } finally {
        client.close();
        await daemon.close();
      }
    });
  }
});
