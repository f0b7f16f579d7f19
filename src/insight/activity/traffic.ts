import { admin, decode, encode } from '../../reapi/messages.js';
import type { Database, Table } from '../../store/database.js';
import { type Totals, trafficOf } from './totals.js';

export const SAMPLE_MS = 10_000;

export interface Traffic {
  /** Oldest first. An interval with no traffic has no sample. */
  samples(): admin.ITrafficSample[];
}

/** The latest samples, in the database by their start. */
export class TrafficSamples implements Traffic {
  private readonly table: Table;
  /** By their start. They replace the rows until they are committed. */
  private readonly unsaved = new Map<number, admin.ITrafficSample>();

  constructor(
    private readonly database: Database,
    private readonly maxSamples: number,
  ) {
    this.table = database.table('traffic');
  }

  samples(): admin.ITrafficSample[] {
    const byStart = new Map<number, admin.ITrafficSample>();
    for (const { value } of this.table.getRange()) {
      const sample = parse(value);
      if (sample) byStart.set(sample.startMs, sample);
    }
    for (const [startMs, sample] of this.unsaved) byStart.set(startMs, sample);
    const sorted = [...byStart].sort(([a], [b]) => a - b);
    return sorted.slice(-this.maxSamples).map(([, sample]) => sample);
  }

  /** Adds to the interval that holds `atMs`, which an earlier daemon may have begun. */
  add(atMs: number, more: Totals): void {
    const sums = trafficOf(more);
    if (Object.values(sums).every((amount) => amount === 0)) return;
    const startMs = atMs - (atMs % SAMPLE_MS);
    const before = this.unsaved.get(startMs) ?? parse(this.table.get(keyOf(startMs)));
    for (const name of Object.keys(sums) as (keyof typeof sums)[]) sums[name] += before?.[name] ?? 0;
    this.unsaved.set(startMs, { startMs, durationMs: SAMPLE_MS, ...sums });
  }

  /** Samples that cannot be saved are dropped, so that a full disk does not fill the memory too. */
  async save(): Promise<void> {
    const saving = [...this.unsaved];
    if (saving.length === 0) return;
    try {
      await this.database.transaction(() => {
        for (const [startMs, sample] of saving)
          this.table.putSync(keyOf(startMs), encode(admin.TrafficSample, sample));
        const excess = this.table.getKeysCount() - this.maxSamples;
        if (excess > 0)
          for (const key of [...this.table.getKeys({ limit: excess })]) this.table.removeSync(key);
      });
    } finally {
      for (const [startMs, sample] of saving)
        if (this.unsaved.get(startMs) === sample) this.unsaved.delete(startMs);
    }
  }
}

function keyOf(startMs: number): Buffer {
  const key = Buffer.alloc(6);
  key.writeUIntBE(startMs, 0, key.length);
  return key;
}

/** A damaged row is a gap in a chart, and no reason to fail. */
function parse(row: Buffer | undefined): admin.TrafficSample | undefined {
  try {
    return row && decode(admin.TrafficSample, row);
  } catch {
    return undefined;
  }
}
