import type { admin } from '../../reapi/messages.js';
import type { Database, Table } from '../../store/database.js';
import type { RequestSeries } from './request-meters.js';
import { type Totals, combine } from './totals.js';

const KEY = Buffer.from('totals');

interface Row {
  readonly sinceMs: number;
  readonly totals: Totals;
}

/** The totals since they were last zeroed, over all the daemons that have used this cache. */
export class KeptStats {
  private readonly table: Table;
  private row: Row;
  private savedRow: Row;

  constructor(
    private readonly database: Database,
    nowMs: number,
  ) {
    this.table = database.table('stats');
    this.row = this.savedRow = parse(this.table.get(KEY)) ?? { sinceMs: nowMs, totals: {} };
  }

  add(more: Totals): void {
    if (Object.keys(more).length > 0) this.row = { ...this.row, totals: combine(this.row.totals, more, 1) };
  }

  /** Saves a new start. If that fails, the counts go on as they were. */
  async zero(nowMs: number): Promise<void> {
    const before = this.row;
    this.row = { sinceMs: nowMs, totals: {} };
    try {
      await this.save();
    } catch (error) {
      this.row = { sinceMs: before.sinceMs, totals: combine(before.totals, this.row.totals, 1) };
      throw error;
    }
  }

  describe(): admin.IStats {
    const { sinceMs, totals } = this.row;
    const countsOf = (kind: RequestSeries['kind']): admin.IRequestCounts => ({
      localHits: totals[`${kind}.localHits`],
      clusterHits: totals[`${kind}.clusterHits`],
      misses: totals[`${kind}.misses`],
      writes: totals[`${kind}.writes`],
      errors: totals[`${kind}.errors`],
    });
    // The other totals have the names of their fields.
    return { ...totals, sinceMs, actions: countsOf('ac'), blobs: countsOf('cas'), entries: countsOf('raw') };
  }

  async save(): Promise<void> {
    const { row } = this;
    if (row === this.savedRow) return;
    await this.database.transaction(() => this.table.putSync(KEY, Buffer.from(JSON.stringify(row))));
    this.savedRow = row;
  }
}

/** After damage the counts start again, which is better than a daemon that does not. */
function parse(bytes: Buffer | undefined): Row | undefined {
  try {
    const row = JSON.parse(String(bytes)) as Row;
    const figures = [row.sinceMs, new Date(row.sinceMs).getTime(), ...Object.values(row.totals)];
    return figures.every(Number.isFinite) ? row : undefined;
  } catch {
    return undefined;
  }
}
