// kill -9 at random moments, amid uploads, eviction, staging and file operations, on a mount that is taken over.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { blobName, digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { connect } from '../fixtures/grpc-client.js';
import { startKeptDaemon } from '../fixtures/kept-daemon.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';
import { toolPath } from '../fixtures/tools.js';

const CACHE_MIB = 32;
const BLOBS = 200;
const STAGED_PATHS = 16;
const LOCAL = { instance: 'local' };
/** The keeper takes many short runs in a row for a crash loop. */
const LONG_RUN_EVERY = 15;
const LONG_RUN_MS = 3200;

const randomBelow = (seed, limit) => noise(seed, 4).readUInt32BE() % limit;

/** Repeats a call that a kill cut off. */
async function persist(call) {
  for (const deadlineMs = Date.now() + 60_000; ; await sleep(30)) {
    try {
      return await call();
    } catch (error) {
      const wasCutOff = [Code.UNAVAILABLE, Code.CANCELLED, Code.INTERNAL].includes(error.code);
      if (!wasCutOff || Date.now() > deadlineMs) throw error;
    }
  }
}

/** Plays a build: uploads a blob and a result, stages the blob, and reads it in the mount. */
class Builder {
  rounds = 0;
  #staged = new Map();

  constructor(daemon, out, seed) {
    Object.assign(this, { daemon, out, seed, client: out.client });
  }

  async step() {
    const { client, out } = this;
    const seed = `${this.seed} build ${this.rounds}`;
    const bytes = noise(seed, 1 + randomBelow(seed, this.rounds % 2 ? 8000 : 300_000));
    const path = `f${this.rounds++ % STAGED_PATHS}`;
    const digest = await persist(() => client.put(bytes, LOCAL));
    await persist(() => out.stage({ [path]: digest }));
    const action = { instanceName: 'local', actionDigest: digestOf(seed).toMessage() };
    const actionResult = { outputFiles: [{ path, digest: digest.toMessage() }] };
    await persist(() => client.unary(ActionCache.updateActionResult, { ...action, actionResult }));
    this.#staged.set(path, { digest, action });
    await this.check([path, `f${randomBelow(seed, Math.min(this.rounds, STAGED_PATHS))}`]);
  }

  async check(paths = [...this.#staged.keys()]) {
    const expected = paths.map((path) => `${this.#staged.get(path).digest.hash}  ${path}\n`).join('');
    assert.equal(await this.daemon.shell(`cd '${this.out.path}'; sha256sum ${paths.join(' ')}`), expected);
    for (const { digest, action } of paths.map((path) => this.#staged.get(path))) {
      const { outputFiles } = await persist(() => this.client.unary(ActionCache.getActionResult, action));
      assert.equal(outputFiles[0].digest.hash, digest.hash);
      assert.ok(digestOf(await persist(() => this.client.read(digest, LOCAL))).equals(digest));
    }
  }
}

async function killRepeatedly(daemon, kills, seed, isOver) {
  for (let count = 0; count < kills && !isOver(); count++) {
    const isLong = count % LONG_RUN_EVERY === LONG_RUN_EVERY - 1;
    // Some come while the daemon is still starting.
    await sleep((isLong ? LONG_RUN_MS : 200) + randomBelow(`${seed} kill ${count}`, 1800));
    await eventually('a daemon ran', () => daemon.currentPid());
    process.kill(daemon.currentPid(), 'SIGKILL');
  }
}

async function run({ isShort, seed }, cleanup) {
  const kills = isShort ? 8 : 200;
  const casd = cleanup.add(await startCasd());
  // Together over the cache's size, so that reading them keeps eviction busy.
  const contents = Array.from({ length: BLOBS }, (_, index) =>
    noise(`${seed} ${index}`, index % 2 ? 5000 : 500_000),
  );
  const files = Object.fromEntries(contents.map((bytes) => [digestOf(bytes).hash, bytes]));
  const { root } = await putFolder(cleanup.add(connect(casd.address)), files);

  const config = { clusters: { '': casd.url }, cache: { maxSize: `${CACHE_MIB}MiB` } };
  const daemon = cleanup.add(await startKeptDaemon({ ordinaryUser: true, config }));
  const client = cleanup.add(connect(daemon.socketPath, { 'grpc.max_reconnect_backoff_ms': 100 }));
  const out = new OutputClient(client, daemon.mountPath);
  await out.start(LOCAL);
  const builder = new Builder(daemon, out, seed);

  const plain = join(daemon.home, 'plain');
  await daemon.run('mkdir', [plain]);
  const folder = join(daemon.mountPath, 'cas/blobs/directory', blobName(root));
  const input = readFileSync(new URL('kills-worker.py', import.meta.url));
  const worker = daemon.spawn(
    toolPath('python3'),
    ['-', daemon.mountPath, plain, folder, out.path, `${seed}`],
    { input },
  );
  cleanup.add({ close: () => worker.kill('SIGKILL') });
  await worker.until('its start', ({ stderr }) => stderr.includes('started'));

  let isOver = false;
  const killing = killRepeatedly(daemon, kills, seed, () => isOver || worker.status).finally(
    () => (isOver = true),
  );
  try {
    while (!isOver) await builder.step();
  } finally {
    isOver = true;
    await killing;
  }
  assert.equal((await worker.stop()).code, 0, worker.stderr);
  const counts = JSON.parse(worker.stdout);
  assert.ok(counts.changes > 0 && counts.reads > 0 && counts.listings > 0, worker.stdout);
  const complaints = daemon.logLines.filter(
    ({ level, msg }) => level !== 'info' && !/ended with SIGKILL/.test(msg),
  );
  assert.deepEqual(complaints, []);
  const served = daemon.logLines.filter(({ msg }) => msg === 'serving').length;

  // A new mount shows what the daemon holds, and not what the kernel cached.
  await daemon.restart();
  await daemon.run('diff', ['-r', '--no-dereference', plain, join(daemon.mountPath, 'scratch')]);
  await builder.check();
  return [
    `${kills} kills, ${kills + 1 - served} of them during a start`,
    `no error or wrong byte in ${counts.changes} file operations, ${counts.reads} reads in cas/ and ${builder.rounds} staged uploads`,
    `the longest pause of a program was ${counts.longestMs} ms`,
  ];
}

export const kills = {
  name: 'kills',
  description: 'kill -9 amid uploads, eviction, staging and file operations, with the mount taken over',
  needsTakeover: true,
  async run(options) {
    const cleanup = new Cleanup();
    return run(options, cleanup).finally(() => cleanup.run());
  },
};
