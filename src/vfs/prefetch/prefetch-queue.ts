import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from '../../base/clock.js';
import type { Log } from '../../base/log.js';
import { StatusError } from '../../base/status-error.js';
import type { Routes } from '../../cache/route.js';
import { ownCall } from '../../reapi/call.js';
import type { Digest } from '../../reapi/digest.js';
import { SMALL_BLOB_BYTES } from '../../upstream/batching-blobs.js';
import type { BlobAddress, BlobReader } from '../blob-reader.js';

const BATCH_BYTES = 1024 * 1024;
const BATCH_BLOBS = 256;
/** Half of the batches that a cluster is sent at once, so that a real read always finds a slot. */
const MAX_BATCHES = 4;
const MAX_BATCHES_BESIDE_READS = 2;
const MAX_UNREAD_BLOBS = 16_384;
/** A blob that stays unread for this long is written off, which frees its share of the budget. */
const WRITE_OFF_MS = 10 * 60_000;
const BATCH_TIMEOUT_MS = 30_000;

export interface PrefetchCounters {
  fetchedBytes: number;
  /** Those of `fetchedBytes` that were read afterwards. */
  usedBytes: number;
}

export interface PrefetchQueueOptions {
  readonly routes: Routes;
  readonly blobs: BlobReader;
  /** The most that may be asked for and not yet read. */
  readonly budgetBytes: number;
  readonly clock: Clock;
  readonly log: Log;
  readonly signal: AbortSignal;
}

/** Told when a prefetched blob is first read, and as which node. */
export type OnUse = (id: number, digest: Digest) => void;

interface Guess {
  readonly address: BlobAddress;
  readonly atMs: number;
  readonly onUse: OnUse | undefined;
  onEnd: (() => void)[] | undefined;
  state: 'waiting' | 'fetched' | 'failed';
  isUsed: boolean;
}

/** Fetches blobs that nobody has asked for yet: within a budget, behind real reads, and failing silently. */
export class PrefetchQueue {
  readonly counters: PrefetchCounters = { fetchedBytes: 0, usedBytes: 0 };
  /** Oldest first. */
  private readonly unread = new Map<string, Guess>();
  private unreadBytes = 0;
  private readonly lanes = { ahead: [] as Guess[], idle: [] as Guess[] };
  private readonly running = new Set<AbortController>();
  private isScheduled = false;

  constructor(private readonly options: PrefetchQueueOptions) {
    options.blobs.onDownloadEnd = () => this.schedule();
    options.signal.addEventListener('abort', () => this.running.forEach((batch) => batch.abort()));
  }

  get isEmpty(): boolean {
    return this.unread.size === 0;
  }

  /** Whether the blob is neither here nor asked for. */
  lacks(address: BlobAddress): boolean {
    return !this.unread.has(address.digest.key) && !this.options.blobs.isHere(address);
  }

  /** For a blob that it `lacks`. The `idle` lane runs only while nothing else does. Says whether the budget allows it. */
  add(address: BlobAddress, lane: 'ahead' | 'idle', onUse?: OnUse): boolean {
    const { clock, budgetBytes } = this.options;
    const { key, sizeBytes } = address.digest;
    const atMs = clock.nowMs();
    const fits = (): boolean =>
      this.unread.size < MAX_UNREAD_BLOBS && this.unreadBytes + sizeBytes <= budgetBytes;
    if (!fits()) this.writeOff(atMs - WRITE_OFF_MS);
    if (!fits() || this.lanes[lane].length >= MAX_UNREAD_BLOBS) return false;
    const guess: Guess = { address, atMs, onUse, onEnd: undefined, state: 'waiting', isUsed: false };
    this.unread.set(key, guess);
    this.unreadBytes += sizeBytes;
    this.lanes[lane].push(guess);
    this.schedule();
    return true;
  }

  /** Resolves once the blob is no longer waited for, whether or not it came. */
  async ended(digest: Digest): Promise<void> {
    const guess = this.unread.get(digest.key);
    if (guess?.state === 'waiting') await new Promise<void>((resolve) => (guess.onEnd ??= []).push(resolve));
  }

  /** Notes a real read, and says whether read-ahead had foreseen it. */
  use(id: number, digest: Digest): boolean {
    const guess = this.isEmpty ? undefined : this.unread.get(digest.key);
    if (!guess) return false;
    this.forget(guess);
    guess.isUsed = true;
    if (guess.state === 'fetched') this.counters.usedBytes += digest.sizeBytes;
    guess.onUse?.(id, digest);
    return guess.onUse !== undefined;
  }

  private writeOff(beforeMs: number): void {
    for (const guess of this.unread.values()) {
      if (guess.atMs > beforeMs) return;
      this.forget(guess);
    }
  }

  private forget(guess: Guess): void {
    const { key, sizeBytes } = guess.address.digest;
    if (this.unread.get(key) !== guess) return;
    this.unread.delete(key);
    this.unreadBytes -= sizeBytes;
  }

  private schedule(): void {
    if (this.isScheduled || this.lanes.ahead.length + this.lanes.idle.length === 0) return;
    this.isScheduled = true;
    // Two turns, so that the read which caused this leaves first, in a batch of its own.
    void nextTurn()
      .then(() => nextTurn())
      .then(() => this.dispatch());
  }

  private dispatch(): void {
    const { blobs, signal } = this.options;
    const { ahead, idle } = this.lanes;
    this.isScheduled = false;
    if (signal.aborted) return;
    const slots = blobs.isDownloading ? MAX_BATCHES_BESIDE_READS : MAX_BATCHES;
    while (ahead.length > 0 && this.running.size < slots) void this.send(takeBatch(ahead));
    if (idle.length > 0 && this.running.size === 0 && !blobs.isDownloading) void this.send(takeBatch(idle));
  }

  private async send(batch: readonly Guess[]): Promise<void> {
    const abort = new AbortController();
    this.running.add(abort);
    const isLarge = batch.some(({ address }) => address.digest.sizeBytes > SMALL_BLOB_BYTES);
    const timer = setTimeout(() => abort.abort(), isLarge ? WRITE_OFF_MS : BATCH_TIMEOUT_MS);
    let fetched = new Set<Digest>();
    try {
      const digests = batch.filter(({ isUsed }) => !isUsed).map(({ address }) => address.digest);
      const { blobs } = this.options.routes.byKey(batch[0]?.address.route ?? '');
      fetched = new Set(await blobs.prefetch?.(digests, ownCall(abort.signal)));
    } catch (cause) {
      this.options.log.debug(`gave up a prefetch: ${StatusError.from(cause).message}`);
      // These may be guessed again, unlike a blob that the cluster has answered for.
      for (const guess of batch) this.forget(guess);
    }
    clearTimeout(timer);
    this.running.delete(abort);
    for (const guess of batch) this.end(guess, fetched.has(guess.address.digest));
    this.schedule();
  }

  private end(guess: Guess, isFetched: boolean): void {
    const { sizeBytes } = guess.address.digest;
    guess.state = isFetched ? 'fetched' : 'failed';
    if (isFetched) this.counters.fetchedBytes += sizeBytes;
    if (isFetched && guess.isUsed) this.counters.usedBytes += sizeBytes;
    guess.onEnd?.forEach((resolve) => resolve());
  }
}

/** The first blobs that can share a call. A large blob goes alone. */
function takeBatch(lane: Guess[]): Guess[] {
  const first = lane[0]?.address;
  let totalBytes = 0;
  const end = lane.findIndex(({ address: { route, digest } }, index) => {
    totalBytes += digest.sizeBytes > SMALL_BLOB_BYTES ? Infinity : digest.sizeBytes;
    const isAlike = route === first?.route && digest.fn === first.digest.fn;
    return index > 0 && (!isAlike || index >= BATCH_BLOBS || totalBytes > BATCH_BYTES);
  });
  return lane.splice(0, end < 0 ? lane.length : end);
}
