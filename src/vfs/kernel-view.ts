import { setTimeout as sleep } from 'node:timers/promises';
import type { ByteString } from './byte-string.js';

/** Time for a program to take in a node that we have just handed out, before the kernel is asked about it. */
const PROBE_AFTER_MS = 250;
const IDS_PER_PROBE = 16 * 1024;

export type Invalidation =
  | { readonly kind: 'entry'; readonly parent: number; readonly name: ByteString }
  | { readonly kind: 'attributes'; readonly id: number }
  /** Also a folder's listing or a file's pages. The kernel writes a file's dirty pages to us first. */
  | { readonly kind: 'contents'; readonly id: number };

/** The kernel's caches, as a driver reaches them. */
export interface KernelCache {
  /** It can wait behind a request that we have yet to answer, so no request may wait for it. */
  invalidate(invalidations: readonly Invalidation[]): Promise<void>;
  /** For a driver that cannot make the kernel write a file's dirty pages: whether there may be any. */
  mayHoldWrites?(id: number): boolean;
  /** For a driver that takes over mounts: those of the nodes that the kernel does not hold. */
  findForgotten?(ids: readonly number[]): Promise<number[]>;
}

/**
 * What the kernel remembers: which nodes it holds, and the way to make it let go. An earlier daemon's look-up
 * counts are lost with it, so on a mount that was taken over, only the kernel can tell which older nodes it holds.
 */
export class KernelView {
  /** Hears of each node that the kernel has let go of. */
  onRelease: (id: number) => void = () => {};
  private readonly lookups = new Map<number, number>();
  private readonly doubted = new Set<number>();
  private firstOwnId = 0;
  private isProbing = false;
  private cache: KernelCache | undefined;

  attach(cache: KernelCache | undefined): void {
    this.cache = cache;
  }

  /** Any node with a lower id may be held. Zero for a new mount. */
  inherit(firstOwnId: number): void {
    this.firstOwnId = firstOwnId;
  }

  /** True if in doubt. */
  holds(id: number): boolean {
    return id < this.firstOwnId || this.lookups.has(id);
  }

  mayHoldWrites(id: number): boolean {
    return this.cache?.mayHoldWrites?.(id) ?? false;
  }

  retain(id: number): void {
    this.lookups.set(id, (this.lookups.get(id) ?? 0) + 1);
  }

  forget(id: number, count: number): void {
    const left = (this.lookups.get(id) ?? 0) - count;
    if (left > 0) return void this.lookups.set(id, left);
    const wasCounted = this.lookups.delete(id);
    if (id < this.firstOwnId) this.doubt(id);
    else if (wasCounted) this.onRelease(id);
  }

  /** Has `onRelease` called soon for an inherited node, if the kernel does not hold it. */
  doubt(id: number): void {
    if (id >= this.firstOwnId) return;
    this.doubted.add(id);
    if (!this.isProbing) void this.probe();
  }

  async invalidate(invalidations: readonly Invalidation[]): Promise<void> {
    if (invalidations.length > 0) await this.cache?.invalidate(invalidations);
  }

  private async probe(): Promise<void> {
    this.isProbing = true;
    while (this.doubted.size > 0) {
      const ids = [...this.doubted];
      this.doubted.clear();
      await sleep(PROBE_AFTER_MS, undefined, { ref: false });
      for (let start = 0; start < ids.length; start += IDS_PER_PROBE) {
        const some = ids.slice(start, start + IDS_PER_PROBE);
        const asking = this.firstOwnId === 0 ? Promise.resolve(some) : this.cache?.findForgotten?.(some);
        // Without an answer, they stay until the next start.
        for (const id of (await asking?.catch(() => [])) ?? []) {
          if (!this.lookups.has(id) && !this.doubted.has(id)) this.onRelease(id);
        }
      }
    }
    this.isProbing = false;
  }
}
