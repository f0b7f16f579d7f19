import type { BoundedTable } from './bounded-table.js';

const KEY = Buffer.from('forced');

/** The prefixes of the clusters that the user took offline, each with when. It survives a restart. */
export class OfflineChoice {
  constructor(private readonly table: BoundedTable) {}

  read(): Map<string, number> {
    const row = this.table.get(KEY);
    return new Map(row ? (JSON.parse(row.value.toString()) as [string, number][]) : []);
  }

  /** `read` gives it at once. Resolves when it is committed. */
  write(choice: ReadonlyMap<string, number>): Promise<void> {
    return this.table.set(KEY, Buffer.from(JSON.stringify([...choice])));
  }
}
