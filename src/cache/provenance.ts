import type { Digest } from '../reapi/digest.js';
import type { BoundedTable } from './bounded-table.js';
import type { RowScope } from './row-scope.js';

/**
 * The blobs that one cluster supplied or was sent. Only these may go to it unasked, so that one cluster never
 * receives another's data. Losing a row errs on the safe side.
 */
export class Provenance {
  constructor(
    private readonly table: BoundedTable,
    private readonly scope: RowScope,
  ) {}

  has(digest: Digest): boolean {
    return this.table.get(this.scope.keyOf(digest)) !== undefined;
  }

  add(digest: Digest): void {
    if (!this.has(digest)) void this.table.set(this.scope.keyOf(digest));
  }

  /** Resolves once they would survive a crash. */
  async addAll(digests: readonly Digest[]): Promise<void> {
    for (const digest of digests) this.add(digest);
    await this.table.settled();
  }

  /** Gives the outcome of `work` once what it added would survive a crash. */
  async savedAfter<T>(work: Promise<T>): Promise<T> {
    const outcome = await work;
    await this.table.settled();
    return outcome;
  }
}
