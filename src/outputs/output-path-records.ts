import { resourceExhausted } from '../base/status-error.js';
import type { Database, Table } from '../store/database.js';

/** What we know of an output path and its latest build. It is stored as JSON, so fields may only be added. */
export interface OutputPathRecord {
  /** The `output_base_id`, and the folder's name in `outputs/`. */
  readonly id: string;
  readonly buildId: string;
  readonly isRunning: boolean;
  /** A `Route.key`. */
  readonly route: string;
  readonly digestFunction: number;
  /** Where the client sees `outputs/`. */
  readonly prefix: string;
  /** Absolute paths at which the client links to the output path, and to where in it. */
  readonly aliases: Readonly<Record<string, string>>;
  readonly startedAtMs: number;
  readonly lastUsedMs: number;
  /** Its symlink in `outputs/`. */
  readonly name?: string | undefined;
  readonly workspace?: string | undefined;
  /** Whether the client's `bazel-out` was last seen from here as a link. */
  readonly wasLinked?: boolean;
  /** Set if the output base was visible from here. See `OutputBaseSighting`. */
  readonly parentIdentity?: string | undefined;
  readonly goneSinceMs?: number | undefined;
  /** Where the tree's counter stood when the build ended. */
  readonly endId?: number;
  /** An entry with a cookie between these arrived after the build before this one, and before this one. */
  readonly idsBetweenBuilds?: readonly [number, number] | undefined;
}

const MAX_OUTPUT_PATHS = 10_000;

/** The output paths, in memory and in LMDB, so that a running build outlives a restart. */
export class OutputPathRecords {
  private readonly table: Table;
  private readonly byId = new Map<string, OutputPathRecord>();
  private readonly runningByBuildId = new Map<string, OutputPathRecord>();

  constructor(private readonly database: Database) {
    this.table = database.table('outputs.paths');
    for (const { value } of this.table.getRange())
      this.remember(JSON.parse(value.toString()) as OutputPathRecord);
  }

  all(): OutputPathRecord[] {
    return [...this.byId.values()];
  }

  get(id: string): OutputPathRecord | undefined {
    return this.byId.get(id);
  }

  running(buildId: string): OutputPathRecord | undefined {
    return this.runningByBuildId.get(buildId);
  }

  async save(record: OutputPathRecord): Promise<void> {
    if (!this.byId.has(record.id) && this.byId.size >= MAX_OUTPUT_PATHS) {
      throw resourceExhausted(`there are ${MAX_OUTPUT_PATHS} output paths already; clean some of them`);
    }
    this.remember(record);
    await this.database.transaction(() =>
      this.table.putSync(Buffer.from(record.id), Buffer.from(JSON.stringify(record))),
    );
  }

  async remove(id: string): Promise<void> {
    this.forget(id);
    await this.database.transaction(() => this.table.removeSync(Buffer.from(id)));
  }

  private remember(record: OutputPathRecord): void {
    this.forget(record.id);
    this.byId.set(record.id, record);
    if (record.isRunning) this.runningByBuildId.set(record.buildId, record);
  }

  private forget(id: string): void {
    const old = this.byId.get(id);
    if (old && this.runningByBuildId.get(old.buildId) === old) this.runningByBuildId.delete(old.buildId);
    this.byId.delete(id);
  }
}
