import { StatusError, resourceExhausted } from '../base/status-error.js';
import type { Budget } from './budget.js';
import type { Evictor } from './evictor.js';
import type { StoreParts } from './store-parts.js';

/** Eviction starts above the first share of the budget and runs to the second, so writers seldom wait. */
const HIGH_WATER_SHARE = 0.95;
const LOW_WATER_SHARE = 0.9;
/** For writes that come without a signal. */
const MAX_WAIT_MS = 60_000;
const MAX_WAITERS = 65_536;
const RETRY_MS = 1000;

interface Waiter {
  readonly costBytes: number;
  settle(failure?: StatusError): void;
}

/** Reserves room for writers, and drives eviction to make it. */
export class Room {
  private reservedBytes = 0;
  private readonly waiters = new Set<Waiter>();
  /** How to end each idle write. */
  private readonly offers = new Set<() => void>();
  private isStarted = false;
  private evicting: Promise<void> | undefined;
  private mustLookAgain = false;
  /** Set for a while after eviction fell short, when only a waiting writer is worth another pass. */
  private isResting = false;

  constructor(
    private readonly parts: StoreParts,
    private readonly budget: Budget,
    private readonly evictor: Evictor,
  ) {
    parts.database.observe({ beforeCommit: () => budget.measure(), afterCommit: () => this.review() });
  }

  start(): void {
    this.isStarted = true;
    this.review();
  }

  /** The shortcut for `reserve` when nobody need wait. */
  tryReserve(costBytes: number): boolean {
    if (this.waiters.size > 0 || !this.fits(this.budget.chargedBytes, costBytes)) return false;
    this.reservedBytes += costBytes;
    return true;
  }

  async reserve(costBytes: number, signal?: AbortSignal): Promise<void> {
    if (this.tryReserve(costBytes)) return;
    if (this.waiters.size >= MAX_WAITERS) throw noRoom('too many writes are waiting for room; try again');
    const { clock, closing } = this.parts;
    const ended = new AbortController();
    await new Promise<void>((resolve, reject) => {
      for (const source of [signal, closing]) source?.throwIfAborted();
      const settle = (failure?: StatusError): void => {
        if (!this.waiters.delete(waiter)) return;
        ended.abort(null);
        signal?.removeEventListener('abort', abort);
        if (failure) reject(failure);
        else resolve();
      };
      const giveUp = (failure: StatusError): void => {
        settle(failure);
        this.review();
      };
      const abort = (): void => giveUp(StatusError.from(signal?.reason));
      const expire = (): void => giveUp(noRoom('writes in progress hold all the room; raise cache.maxSize'));
      const waiter = { costBytes, settle };
      this.waiters.add(waiter);
      if (signal) signal.addEventListener('abort', abort);
      else clock.sleep(MAX_WAIT_MS, ended.signal).then(expire, () => {});
      this.review();
    });
  }

  release(costBytes: number): void {
    this.reservedBytes -= costBytes;
    if (this.waiters.size > 0) this.review();
  }

  /** See `BlobWriter.offerRoom`. */
  offer(reclaim: () => void): () => void {
    this.offers.add(reclaim);
    if (this.waiters.size > 0) this.review();
    return () => this.offers.delete(reclaim);
  }

  async close(): Promise<void> {
    this.reclaimOffers();
    this.failWaiters(StatusError.from(this.parts.closing.reason));
    await this.evicting;
  }

  private fits(baseBytes: number, costBytes: number): boolean {
    return baseBytes + this.reservedBytes + costBytes <= this.budget.maxSizeBytes;
  }

  private review(): void {
    const wantedBytes = this.admit();
    if (!this.isStarted || this.parts.closing.aborted) return;
    if (this.evicting) {
      this.mustLookAgain = true;
      return;
    }
    if (wantedBytes === 0 && (this.isResting || this.excessBytes(HIGH_WATER_SHARE, 0) <= 0)) return;
    this.mustLookAgain = false;
    this.evicting = this.evict().finally(() => {
      this.evicting = undefined;
      if (this.mustLookAgain) this.review();
    });
  }

  /**
   * Serves waiters in order, passing over those that only other writers can make room for. Returns the bytes
   * that eviction should find for the rest.
   */
  private admit(): number {
    const { chargedBytes, floorBytes, maxSizeBytes } = this.budget;
    let wantedBytes = 0;
    for (const waiter of this.waiters) {
      if (this.fits(chargedBytes + wantedBytes, waiter.costBytes)) this.grant(waiter);
      else if (floorBytes + waiter.costBytes > maxSizeBytes) waiter.settle(this.explain(waiter.costBytes));
      else if (this.fits(floorBytes + wantedBytes, waiter.costBytes)) wantedBytes += waiter.costBytes;
      else this.reclaimOffers();
    }
    return wantedBytes;
  }

  private reclaimOffers(): void {
    // Later, since giving room back looks at the waiters again.
    for (const reclaim of this.offers) queueMicrotask(reclaim);
    this.offers.clear();
  }

  private grant(waiter: Waiter): void {
    this.reservedBytes += waiter.costBytes;
    waiter.settle();
  }

  /** The marks lie within the room that pins leave: a store that is mostly pinned still caches in the rest. */
  private excessBytes(share: number, wantedBytes: number): number {
    const { chargedBytes, floorBytes, maxSizeBytes } = this.budget;
    const markBytes = floorBytes + (maxSizeBytes - floorBytes) * share;
    const excessBytes = chargedBytes + this.reservedBytes + wantedBytes - markBytes;
    return Math.min(excessBytes, chargedBytes - floorBytes);
  }

  private async evict(): Promise<void> {
    const { closing, ledger, log } = this.parts;
    try {
      let passEnd = ledger.totals.nextSequence;
      let passBytes = 0;
      let sparesUsed = true;
      while (!closing.aborted) {
        const excessBytes = this.excessBytes(LOW_WATER_SHARE, this.admit());
        if (excessBytes <= 0) return;
        const evictedBytes = await this.evictor.step(excessBytes, passEnd, sparesUsed);
        if (evictedBytes !== undefined) {
          passBytes += evictedBytes;
          continue;
        }
        // When a whole pass finds every blob in use, the next spares only those that are held.
        sparesUsed = passBytes > 0;
        if (!sparesUsed && !this.evictor.hasUnheldBlobs()) break;
        passBytes = 0;
        passEnd = ledger.totals.nextSequence;
      }
      this.refuseUnfitting();
    } catch (err) {
      log.warn({ err }, 'could not evict blobs');
      this.failWaiters(StatusError.from(err));
    }
    this.rest();
  }

  /** With nothing left to evict, a writer may still hope for room that other writers have reserved. */
  private refuseUnfitting(): void {
    const { chargedBytes, maxSizeBytes } = this.budget;
    for (const waiter of this.waiters) {
      if (this.fits(chargedBytes, waiter.costBytes)) this.grant(waiter);
      else if (chargedBytes + waiter.costBytes > maxSizeBytes) waiter.settle(this.explain(waiter.costBytes));
      else this.reclaimOffers();
    }
  }

  private rest(): void {
    // Our own commits asked for that look, and it would find the same.
    this.mustLookAgain = false;
    if (this.isResting) return;
    this.isResting = true;
    const resume = (): void => {
      this.isResting = false;
      this.review();
    };
    this.parts.clock.sleep(RETRY_MS, this.parts.closing).then(resume, () => {});
  }

  private failWaiters(failure: StatusError): void {
    for (const waiter of this.waiters) waiter.settle(failure);
  }

  private explain(costBytes: number): StatusError {
    const { maxSizeBytes, pinnedBytes } = this.budget.usage();
    if (costBytes > maxSizeBytes) {
      return noRoom(`the blob is larger than the whole cache (${maxSizeBytes} bytes); raise cache.maxSize`);
    }
    return noRoom(
      `the cache (${maxSizeBytes} bytes) has no room for ${costBytes} more: ${pinnedBytes} are pinned by ` +
        `outputs, scratch files or uploads that exist only here, ${this.parts.database.fileBytes} are its ` +
        'database, and nothing else can be evicted that would help; delete some of those or raise cache.maxSize',
    );
  }
}

function noRoom(message: string): StatusError {
  return resourceExhausted(message, { errno: 'ENOSPC' });
}
