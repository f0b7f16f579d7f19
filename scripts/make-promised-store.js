// Makes test/promises/NAME: a config, a store and its listing, which every later version must open whole.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { SAMPLE_MS } from '#clientd/insight/activity/traffic.js';
import { putAction } from '../test/fixtures/actions.js';
import { digestOf } from '../test/fixtures/blobs.js';
import { startDaemon } from '../test/fixtures/daemon.js';
import { connect } from '../test/fixtures/grpc-client.js';
import { fetchFrom } from '../test/fixtures/metrics.js';
import { OutputClient } from '../test/fixtures/output-client.js';
import { Invocation } from '../test/insight/history-client.js';
import {
  ACTION,
  BLOBS,
  BUILD,
  CONFIG,
  ENTRY,
  LISTING,
  OUTPUT_BASE,
  UNSENT_ACTION,
} from '../test/promises/contents.js';

const [name] = process.argv.slice(2);
assert.match(name ?? '', /^[\w.-]+$/, 'usage: node scripts/make-promised-store.js NAME');
const folder = fileURLToPath(new URL(`../test/promises/${name}`, import.meta.url));
// Fails if it exists: a promise is never made anew.
mkdirSync(folder);

/** An upload, a miss and a failure. The look-up after the upload is a hit for the stats alone. */
async function makeHistory(build) {
  const { client } = build;
  for (const bytes of Object.values(BLOBS)) await client.put(bytes, build.options());
  const outputFiles = [{ path: 'out', digest: digestOf(BLOBS.file).toMessage() }];
  await build.update(ACTION, { outputFiles }, '//:uploaded');
  await build.lookUp(ACTION, '//:uploaded');
  await client.read(digestOf(BLOBS.file), build.options());
  await build.lookUp(UNSENT_ACTION, '//:missed');
  const command = { arguments: ['/bin/sh', '-c', 'echo broken >&2; exit 3'] };
  await build.execute((await putAction(client, { command }, { instance: 'local' })).action, '//:failed');
}

const daemon = await startDaemon({ config: CONFIG });
const client = connect(daemon.socketPath);
try {
  const outputs = new OutputClient(client, daemon.mountPath, OUTPUT_BASE);
  await outputs.start({ instance: 'local', buildId: BUILD });
  outputs.buildId = BUILD;
  await makeHistory(new Invocation(client, BUILD, 'local'));
  assert.ok((await fetchFrom(daemon, ENTRY.path, { method: 'PUT', body: ENTRY.text })).ok);
  // The stats and the traffic are saved once an interval.
  await setTimeout(SAMPLE_MS + 2000);
  // The execution left it, and a start clears it away.
  await daemon.shell('rmdir "$MOUNT/scratch/.actions"');

  await outputs.stage({ 'bin/small': digestOf(BLOBS.inline), 'bin/large': digestOf(BLOBS.large) });
  await daemon.shell(`echo built > "${outputs.path}/bin/built"`);
  await outputs.finalize({ 'bin/built': digestOf('built\n') });
  await outputs.finish();
  await daemon.shell(`cd "$MOUNT/scratch"; mkdir -m 750 folder; seq 9000 > folder/numbers; ln folder/numbers link
    ln -s folder/numbers symlink; truncate -s 70000 sparse; touch empty; sync link`);
  await client.put(BLOBS.file.subarray(1), { instance: 'local' });
  const listing = await daemon.shell(
    `echo late > "$MOUNT/scratch/unfolded"; mv "$MOUNT"/scratch/{empty,moved}\n${LISTING}`,
  );
  await daemon.kill();
  assert.ok(
    readdirSync(join(daemon.cacheDirectory, 'journal')).length > 0,
    'the journal was folded; try again',
  );

  const tar = ['-czf', join(folder, 'cache.tar.gz'), '--owner=0', '--group=0', '--exclude=*-lock'];
  execFileSync('tar', [...tar, '-C', daemon.cacheDirectory, 'store', 'journal', 'pool']);
  const filepath = join(folder, 'clientd.json');
  const style = { ...(await resolveConfig(filepath)), filepath };
  writeFileSync(filepath, await format(readFileSync(daemon.configFile, 'utf8'), style));
  writeFileSync(join(folder, 'listing.txt'), listing);
} finally {
  client.close();
  await daemon.close();
}
