import assert from 'node:assert/strict';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { systemClock } from '#clientd/base/clock.js';
import { createLog } from '#clientd/base/log.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { Digest } from '#clientd/reapi/digest.js';
import { Store } from '#clientd/store/store.js';

export const KIB = 1024;
export const MIB = 1024 * KIB;

/** Its sleeps end only by abort, so nothing happens in the background. */
export const stoppedClock = {
  nowMs: () => 0,
  sleep: (_durationMs, signal) => setTimeout(2 ** 30, undefined, { signal, ref: false }),
};

export function makeBlob(name, sizeBytes) {
  const bytes = Buffer.alloc(sizeBytes, `${name};`);
  return { bytes, digest: Digest.of(DigestFunction.SHA256, bytes) };
}

export function openStore(directory, options) {
  const defaults = { directory, maxSizeBytes: 64 * MIB, clock: systemClock, log: createLog('silent') };
  return Store.open({ ...defaults, ...options });
}

export async function putBlob(store, name, sizeBytes) {
  const blob = makeBlob(name, sizeBytes);
  await store.put(blob.digest, blob.bytes);
  return blob;
}

export async function streamBlob(store, { digest, bytes }) {
  const writer = await store.createWriter(digest);
  const half = bytes.length >> 1;
  await writer.append(bytes.subarray(0, half));
  await writer.append(bytes.subarray(half));
  await writer.commit();
}

export function readBlob(store, digest) {
  const blob = store.open(digest);
  if (!blob) return undefined;
  const bytes = Buffer.alloc(digest.sizeBytes);
  assert.equal(blob.readSync(bytes, 0), bytes.length);
  blob.close();
  return bytes;
}

export function assertStored(store, { digest, bytes }) {
  assert.ok(readBlob(store, digest)?.equals(bytes), `${digest} is missing or wrong`);
}

export function setPin(store, digest, owner, isPinned) {
  return store.database.transaction(() =>
    store.pins[isPinned ? 'add' : 'remove'](digest, Buffer.from(owner)),
  );
}

export function blobFiles(directory) {
  return ['incoming', 'blobs']
    .flatMap((name) => readdirSync(join(directory, 'store', name), { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name));
}

export async function eventually(isDone) {
  const deadlineMs = Date.now() + 20_000;
  while (!isDone()) {
    assert.ok(Date.now() < deadlineMs, `never came true: ${isDone}`);
    await setTimeout(10);
  }
}

/** Gives each test a cache folder. `open` closes the store that it opened before. */
export function useCacheFolder() {
  let store;
  const folder = {
    path: '',
    async open(options) {
      await store?.close();
      store = await openStore(folder.path, options);
      if (options?.evicts !== false) store.startEviction();
      return store;
    },
  };
  beforeEach(() => {
    folder.path = mkdtempSync(join(tmpdir(), 'clientd-store-'));
  });
  afterEach(async () => {
    await store?.close();
    rmSync(folder.path, { recursive: true });
  });
  return folder;
}
