import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { Code, hasCode } from '../base/status-error.js';
import { Cache } from '../cache/cache.js';
import type { admin } from '../reapi/messages.js';
import { Store } from '../store/store.js';
import { type Vfs, openVfs } from '../vfs/vfs.js';
import { CacheLock } from './cache-lock.js';
import { StopOrder } from './stop-order.js';

const REPORT_EVERY_MS = 100;
const FINDINGS_PER_MESSAGE = 256;
/** Beyond this many, a file whose blob is damaged is named only by a repair. */
const MAX_REMEMBERED_BLOBS = 100_000;

export interface VerifyOptions {
  readonly repairs: boolean;
  readonly signal: AbortSignal;
}

/** Checks the database, every blob and every name in the tree. Each message has the findings since the last. */
export async function* verify(
  store: Store,
  vfs: Vfs,
  { repairs, signal }: VerifyOptions,
): AsyncIterable<admin.IVerifyProgress> {
  await store.settled();
  const counts = { totalBlobs: store.usage().blobs, blobs: 0, bytes: 0, names: 0 };
  const findings: admin.IFinding[] = [];
  let sentAtMs = 0;
  const isDue = (): boolean =>
    performance.now() - sentAtMs >= REPORT_EVERY_MS || findings.length >= FINDINGS_PER_MESSAGE;
  const message = (): admin.IVerifyProgress => {
    sentAtMs = performance.now();
    return { ...counts, findings: findings.splice(0) };
  };

  yield message();
  const damage = await store.checkDatabase(signal);
  if (damage) {
    // Reading on could crash this process.
    findings.push({ subject: 'the database', problem: `${damage}; a restart sets it aside` });
    yield message();
    return;
  }

  const damagedBlobs = new Set<string>();
  for await (const { digest, isIntact } of store.checkBlobs(repairs, signal)) {
    counts.blobs++;
    counts.bytes += digest.sizeBytes;
    if (!isIntact) {
      const isRepaired = repairs && !store.contains(digest);
      if (!isRepaired && damagedBlobs.size < MAX_REMEMBERED_BLOBS) damagedBlobs.add(digest.key);
      findings.push({
        subject: `blob ${digest.toString()}`,
        problem: 'its bytes are missing or wrong',
        isRepaired,
      });
    }
    if (isDue()) yield message();
  }
  for await (const { path, problem } of vfs.check.names(
    ({ key }) => damagedBlobs.has(key),
    repairs,
    signal,
  )) {
    counts.names++;
    if (problem) findings.push({ subject: path, problem, isRepaired: repairs });
    if (isDue()) yield message();
  }
  for await (const { path, problem } of vfs.check.strayFiles(repairs, signal)) {
    findings.push({ subject: path, problem, isRepaired: repairs });
    if (isDue()) yield message();
  }
  if (repairs) await vfs.tree.rows.sync();
  yield message();
}

/** The same with no daemon. It holds the folder's lock, recovers as a start does, and mounts and evicts nothing. */
export async function* verifyStopped(
  { directory, clock, log }: { directory: string; clock: Clock; log: Log },
  options: VerifyOptions,
): AsyncIterable<admin.IVerifyProgress> {
  if (!existsSync(join(directory, 'store'))) return;
  const opened = new StopOrder(log);
  try {
    const lock = await CacheLock.acquire(directory, clock);
    opened.add('the lock', () => lock.release());
    const maxSizeBytes = Number.MAX_SAFE_INTEGER;
    let store: Store;
    try {
      const check = options.repairs ? 'repair' : 'refuse';
      store = await Store.open({ directory, maxSizeBytes, clock, log, check });
    } catch (error) {
      if (!hasCode(error, Code.DATA_LOSS)) throw error;
      yield { findings: [{ subject: 'the database', problem: error.message }] };
      return;
    }
    opened.add('the store', () => store.close());
    const parts = { store, database: store.database, clock, log };
    const routes = new Cache({ ...parts, clusters: [], existenceForMs: 0 });
    opened.add('the cache', () => routes.close());
    const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
    const vfs = openVfs({ ...parts, directory, routes, owner, retryForMs: 0 });
    opened.add('the tree', () => vfs.close());
    await vfs.recovered;
    const recovered = [...store.setAside.reported];
    yield { findings: recovered.map((problem) => ({ subject: 'recovery', problem, isRepaired: true })) };
    yield* verify(store, vfs, options);
  } finally {
    await opened.stop();
  }
}
