import type { ByteString } from './byte-string.js';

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
}

/** What the kernel remembers: which nodes it holds, and the way to make it let go. */
export class KernelView {
  private readonly lookups = new Map<number, number>();
  private cache: KernelCache | undefined;

  attach(cache: KernelCache | undefined): void {
    this.cache = cache;
  }

  holds(id: number): boolean {
    return this.lookups.has(id);
  }

  mayHoldWrites(id: number): boolean {
    return this.cache?.mayHoldWrites?.(id) ?? false;
  }

  retain(id: number): void {
    this.lookups.set(id, (this.lookups.get(id) ?? 0) + 1);
  }

  /** Returns whether the kernel has now let go of the node. */
  forget(id: number, count: number): boolean {
    const left = (this.lookups.get(id) ?? 0) - count;
    if (left <= 0) return this.lookups.delete(id);
    this.lookups.set(id, left);
    return false;
  }

  async invalidate(invalidations: readonly Invalidation[]): Promise<void> {
    if (invalidations.length > 0) await this.cache?.invalidate(invalidations);
  }
}
