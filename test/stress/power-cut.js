import assert from 'node:assert/strict';
import {
  existsSync,
  readFileSync,
  readdirSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { LmdbDatabase } from '#clientd/store/lmdb-database.js';
import { Ledger } from '#clientd/store/ledger.js';
import { blobName, digestOf } from '../fixtures/blobs.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { Random } from './random.js';

const LOCAL = { instance: 'local' };

const filesIn = (folder) =>
  readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name));

/** The store tells a reboot by the boot id that it last saw. */
async function reboot(cacheDirectory) {
  const database = new LmdbDatabase(join(cacheDirectory, 'store', 'index.mdb'));
  const ledger = new Ledger(database);
  await database.transaction(() => (ledger.totals.bootId = 'an earlier boot'));
  await database.close();
}

function harm(path, kind, random) {
  const from = random.between(0, Math.max(statSync(path).size - 1, 0));
  if (kind === 'truncate') truncateSync(path, from);
  else if (kind === 'zero') writeFileSync(path, readFileSync(path).fill(0, from));
  else rmSync(path);
}

/** Writes blobs and scratch files. `isSynced` ends with an fsync of each file, which covers the store too. */
async function write(daemon, random, label, isSynced) {
  const client = connect(daemon.socketPath);
  const contents = Array.from({ length: 12 }, () =>
    random.bytes(random.between(1, random.pick([9000, 90_000, 600_000]))),
  );
  const digests = await Promise.all(contents.map((bytes) => client.put(bytes, LOCAL))).finally(() =>
    client.close(),
  );
  const items = digests.map((digest, index) => ({
    digest,
    content: contents[index],
    isSynced,
    name: `${label}-${index}`,
  }));
  const commands = items.map(
    ({ digest, name }, index) =>
      `${index % 2 ? 'ln' : 'cp'} ../cas/local/blobs/file/${blobName(digest)} ${name}`,
  );
  await daemon.shell(['cd "$MOUNT/scratch"', ...commands, isSynced ? `sync ${label}-*` : ''].join('\n'));
  return items;
}

async function check(daemon, items, counts) {
  const client = connect(daemon.socketPath);
  try {
    for (const { digest, isSynced } of items) {
      const bytes = await client.read(digest, LOCAL).catch((error) => {
        if (isSynced || error.code !== Code.NOT_FOUND) throw error;
      });
      if (bytes) assert.equal(digestOf(bytes).hash, digest.hash, 'a blob has wrong bytes');
      counts[bytes ? 'right' : 'lost']++;
    }
  } finally {
    client.close();
  }
  const names = items.map(({ name }) => name).join(' ');
  const sums = await daemon.shell(`cd "$MOUNT/scratch"; sha256sum ${names} 2>/dev/null || true`);
  const hashes = new Map(sums.split('\n').map((line) => line.split('  ').reverse()));
  for (const { digest, content, name, isSynced } of items) {
    // A file whose journal records were lost is as it was before them: part of the way through its copy.
    if (isSynced) assert.equal(hashes.get(name), digest.hash, `${name} was synced`);
    else if (hashes.has(name) && hashes.get(name) !== digest.hash) await assertPrefix(daemon, name, content);
    counts[hashes.get(name) === digest.hash ? 'right' : 'lost']++;
  }
}

async function assertPrefix(daemon, name, content) {
  const hex = await daemon.shell(`od -An -v -tx1 "$MOUNT/scratch/${name}" | tr -d ' \\n'`);
  const bytes = Buffer.from(hex, 'hex');
  assert.ok(bytes.equals(content.subarray(0, bytes.length)), `${name} has wrong bytes`);
}

export const powerCut = {
  name: 'power-cut',
  description: 'unsynced files truncated, zeroed or lost yield no wrong byte',
  async run({ isShort, seed }) {
    const random = new Random(seed, 'power-cut');
    const cuts = isShort ? 2 : 40;
    const counts = { harmed: 0, right: 0, lost: 0 };
    const daemon = await startDaemon();
    const at = (name) => join(daemon.cacheDirectory, name);
    const durable = [];
    try {
      assert.ok(await daemon.isMounted(), daemon.child.stdout);
      for (let cut = 0; cut < cuts; cut++) {
        const synced = await write(daemon, random, `synced${cut}`, true);
        const syncedFiles = new Set(filesIn(at('pool')));
        const unsynced = await write(daemon, random, `unsynced${cut}`, false);
        await daemon.kill();
        const victims = [
          ...filesIn(at('store/incoming')).map((path) => [path, 'truncate', 'zero', 'lose']),
          ...filesIn(at('journal')).map((path) => [path, 'truncate', 'zero', 'lose']),
          // These have no checksum: zeros in them are the disk's to prevent, as for any file without an fsync.
          ...filesIn(at('pool')).flatMap((path) =>
            syncedFiles.has(path) ? [] : [[path, 'truncate', 'lose']],
          ),
        ].filter(() => random.chance(0.6));
        for (const [path, ...kinds] of victims) harm(path, random.pick(kinds), random);
        counts.harmed += victims.length;
        await reboot(daemon.cacheDirectory);
        await daemon.start();
        await check(daemon, [...synced, ...unsynced], counts);
        durable.push(...synced);
      }
      await check(daemon, durable, counts);
      for (const args of [['--repair'], []]) {
        const child = daemon.spawnClientd(['verify', ...args]);
        assert.equal((await child.wait()).code, 0, child.stdout + child.stderr);
      }
      assert.ok(counts.lost > 0 && existsSync(at('damaged')), 'the cuts did no harm');
    } finally {
      await daemon.close();
    }
    return [
      `${cuts} power cuts harmed ${counts.harmed} unsynced files`,
      `${counts.right} reads were right, ${counts.lost} met a loss of unsynced data, and none was wrong`,
    ];
  },
};
