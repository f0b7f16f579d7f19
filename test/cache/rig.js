import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { systemClock } from '#clientd/base/clock.js';
import { createLog } from '#clientd/base/log.js';
import { Cache } from '#clientd/cache/cache.js';
import { ownCall } from '#clientd/reapi/call.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { Store } from '#clientd/store/store.js';
import { openCluster } from '#clientd/upstream/open-cluster.js';
import { startCasd } from '../fixtures/casd.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { requireTools } from '../fixtures/tools.js';

export const MIB = 1024 * 1024;
export const EXISTENCE_MS = 300_000;

export const call = (retryForMs) => ownCall(new AbortController().signal, retryForMs);
export const blobOf = (bytes) => ({ bytes, digest: Digest.of(DigestFunction.SHA256, bytes) });
export const randomBlob = (sizeBytes) => blobOf(randomBytes(sizeBytes));

export async function* chunked(bytes) {
  for (let start = 0; start < bytes.length; start += 65_536) yield bytes.subarray(start, start + 65_536);
}

export async function collect(items, into = []) {
  for await (const item of items) into.push(item);
  return into;
}

export async function read(route, digest, range = { offset: 0 }, asCall = call()) {
  return Buffer.concat(await collect(route.blobs.read(digest, range, asCall)));
}

/** A failed `deepEqual` would print megabytes. */
export function assertBytes(actual, expected) {
  assert.ok(
    expected.equals(actual),
    `got ${actual.length} bytes that are not the ${expected.length} expected`,
  );
}

export async function until(condition) {
  for (let waitedMs = 0; !condition(); waitedMs += 10) {
    assert.ok(waitedMs < 20_000, `never true: ${condition}`);
    await sleep(10);
  }
}

export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

/** A cache over a real store, with a clock that a test can put forward. */
export class Rig {
  skewMs = 0;
  clock = { nowMs: () => Date.now() + this.skewMs, sleep: systemClock.sleep };
  log = createLog('silent');
  #directory = temporaryDirectory('cache');

  /** Starts it, or starts it again on the same folder. */
  async start({ clusters = [], maxSizeBytes = 256 * MIB, timeouts } = {}) {
    await this.#stop();
    const { clock, log } = this;
    const store = await Store.open({ directory: this.#directory, maxSizeBytes, clock, log });
    store.startEviction();
    this.store = store;
    this.cache = new Cache({
      clusters,
      existenceForMs: EXISTENCE_MS,
      store,
      database: store.database,
      clock,
      log,
      timeouts,
    });
    return this;
  }

  async close() {
    await this.#stop();
    removeTemporary(this.#directory);
  }

  async #stop() {
    await this.cache?.close();
    await this.store?.close();
  }
}

/**
 * Gives a suite one buildbox-casd, and each test a `rig` whose `route` leads to it through the faulty `cluster`.
 * `direct` reaches the server past both.
 */
export function useCluster({ execution = false } = {}) {
  const world = {
    async put(sizeBytes) {
      const blob = randomBlob(sizeBytes);
      await world.direct.blobs.write(blob.digest, chunked(blob.bytes), call());
      return blob;
    },
    async restart(options) {
      await world.rig.start({ clusters: [world.cluster.config('main')], ...options });
      world.route = world.rig.cache.resolve('main');
    },
  };
  let connection;
  before(async function () {
    requireTools(this, 'buildbox-casd', ...(execution ? ['bwrap'] : []));
    world.casd = await startCasd({ execution });
    const endpoint = { kind: 'tcp', host: '127.0.0.1', port: world.casd.port, tls: false };
    world.directConfig = { prefix: 'direct', url: world.casd.url, endpoint };
    connection = openCluster(world.directConfig, systemClock);
    world.direct = connection.instance('');
  });
  after(async () => {
    connection?.close();
    await world.casd?.stop();
  });
  beforeEach(async () => {
    world.cluster = await FaultyCluster.start(world.casd.url);
    world.rig = new Rig();
    await world.restart();
  });
  afterEach(async () => {
    await world.rig.close();
    world.cluster.close();
  });
  return world;
}
