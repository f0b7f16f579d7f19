import { setImmediate } from 'node:timers/promises';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { admin, encode } from '../../reapi/messages.js';
import type { Database, Table } from '../../store/database.js';
import { mergeRuns, readLabels } from './action-runs.js';

const NUMBER_BYTES = 6;
const ROW_KEY_BYTES = NUMBER_BYTES + 4;

/** What one commit writes of a build. */
export interface BuildChange {
  /** Builds are numbered in the order of their first actions. */
  readonly number: number;
  readonly stored: admin.IStoredBuild;
  /** Encoded StoredCalls, by their place among the build's rows. */
  readonly rows: readonly (readonly [number, Buffer])[];
}

/** The history in LMDB: a row for each build, and rows that each hold a group of its calls. */
export class HistoryTables {
  private readonly builds: Table;
  private readonly calls: Table;

  constructor(private readonly database: Database) {
    this.builds = database.table('history.builds');
    this.calls = database.table('history.calls');
  }

  /** Oldest first. A damaged row gives its number alone. */
  readBuilds(): [number, admin.StoredBuild | undefined][] {
    return [...this.builds.getRange()]
      .filter(({ key }) => key.length === NUMBER_BYTES)
      .map(({ key, value }) => [key.readUIntBE(0, NUMBER_BYTES), decodeBuild(value)]);
  }

  /** The calls of a build's first rows, merged, by their actions' hashes. What is damaged is left out. */
  async readRuns(
    number: number,
    rowCount: number,
    signal: AbortSignal,
  ): Promise<Map<string, admin.ActionRun>> {
    const runs = new Map<string, admin.ActionRun>();
    const end = rowKey(number, rowCount);
    for (let start = rowKey(number, 0); ;) {
      const [row] = this.calls.getRange({ start, end, limit: 1 });
      if (!row) return runs;
      start = Buffer.concat([row.key, Buffer.of(0)]);
      for (const call of decodeCalls(row.value)) {
        readLabels(call);
        const hash = call.action?.hash ?? '';
        const earlier = runs.get(hash);
        runs.set(hash, earlier ? mergeRuns(earlier, call) : call);
      }
      await setImmediate(undefined, { signal });
    }
  }

  write(changes: readonly BuildChange[], removedNumbers: readonly number[]): Promise<void> {
    const encoded = changes.map((change) => ({ ...change, value: encode(admin.StoredBuild, change.stored) }));
    return this.database.transaction(() => {
      for (const number of removedNumbers) {
        const keys = [...this.calls.getKeys({ start: buildKey(number), end: buildKey(number + 1) })];
        for (const key of keys) this.calls.removeSync(key);
        this.builds.removeSync(buildKey(number));
      }
      for (const { number, value, rows } of encoded) {
        this.builds.putSync(buildKey(number), value);
        for (const [index, row] of rows) this.calls.putSync(rowKey(number, index), row);
      }
    });
  }
}

function buildKey(number: number): Buffer {
  const key = Buffer.alloc(NUMBER_BYTES);
  key.writeUIntBE(number, 0, NUMBER_BYTES);
  return key;
}

function rowKey(number: number, index: number): Buffer {
  const key = Buffer.alloc(ROW_KEY_BYTES);
  key.writeUInt32BE(index, key.writeUIntBE(number, 0, NUMBER_BYTES));
  return key;
}

function isTime(timeMs: number | null | undefined): boolean {
  return !Number.isNaN(new Date(timeMs ?? 0).getTime());
}

function decodeBuild(row: Buffer): admin.StoredBuild | undefined {
  try {
    const stored = admin.StoredBuild.decode(row);
    const { build, rowCount, storedBytes } = stored;
    const isSound = build?.id && isTime(build.startedAtMs) && isTime(build.endedAtMs);
    return isSound && rowCount >= 0 && storedBytes >= 0 ? stored : undefined;
  } catch {
    return undefined;
  }
}

function decodeCalls(row: Buffer): admin.ActionRun[] {
  try {
    const calls = admin.StoredCalls.decode(row).calls as admin.ActionRun[];
    for (const call of calls) Digest.fromMessage(DigestFunction.byId(call.digestFunction), call.action);
    return calls.filter((call) => isTime(call.startedAtMs) && isTime(call.endedAtMs));
  } catch {
    return [];
  }
}
