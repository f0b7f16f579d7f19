import { type Clock, untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import type { Database } from '../store/database.js';
import { FileType, NodeId } from '../vfs/attributes.js';
import { textToBytes } from '../vfs/byte-string.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import { type OutputBaseSighting, UNSEEN, lookAtOutputBase, outputBaseOf } from './output-base.js';
import { type OutputPathRecord, OutputPathRecords } from './output-path-records.js';
import { readableName } from './readable-name.js';

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;
/** An output base can lie on a network disk that hangs. */
const LOOK_TIMEOUT_MS = 2000;

export interface OutputPathsOptions {
  readonly tree: WritableTree;
  readonly database: Database;
  readonly keepForMs: number;
  /** With symlinks resolved. Nothing while there is no mount. */
  readonly mountPath: () => string | undefined;
  readonly clock: Clock;
  readonly log: Log;
}

/** The life of each output path: its folder, its readable name, and when it is emptied or reclaimed. */
export class OutputPaths {
  readonly records: OutputPathRecords;
  private readonly stopping = new AbortController();
  private readonly housekeeping: Promise<void>;
  private stuckLooks = 0;

  constructor(private readonly options: OutputPathsOptions) {
    this.records = new OutputPathRecords(options.database);
    this.housekeeping = this.keepHouse();
  }

  /** Records a new build, in place of any that was forgotten, and drops outputs that its client cannot know. */
  async begin(build: OutputPathRecord): Promise<OutputPathRecord> {
    const { tree } = this.options;
    const seen = await this.look(build);
    const old = this.records.get(build.id);
    // Without the service, Bazel has built elsewhere or cleaned. What it finds here now would crash it or linger.
    const isOutdated = seen.link === 'folder' || (seen.link === 'absent' && old?.wasLinked === true);
    const workspace = seen.workspace ?? old?.workspace;
    const name = await tree.changeBehindKernel(() => {
      if (isOutdated) tree.remove(NodeId.OUTPUTS, build.id);
      return this.ensureName(build.id, readableName(outputBaseOf(build.aliases), workspace), old?.name);
    });
    const startId = tree.rows.allocateId();
    const record: OutputPathRecord = {
      ...build,
      name,
      workspace,
      wasLinked: seen.link === 'link',
      parentIdentity: seen.base === 'present' ? seen.parentIdentity : undefined,
      idsBetweenBuilds: old && [old.endId ?? old.idsBetweenBuilds?.[1] ?? 0, startId],
    };
    await this.records.save(record);
    return record;
  }

  async end(record: OutputPathRecord): Promise<void> {
    const { tree, clock } = this.options;
    const { link } = await this.look(record);
    if (this.records.running(record.buildId)?.id !== record.id) return;
    const endId = tree.rows.allocateId();
    await this.records.save({
      ...record,
      isRunning: false,
      lastUsedMs: clock.nowMs(),
      wasLinked: link === 'link',
      endId,
    });
  }

  /** At once, whatever its size. Its space comes back in the background. */
  async remove(id: string): Promise<void> {
    const { tree } = this.options;
    const name = this.records.get(id)?.name;
    const removed = tree.changeBehindKernel(() => {
      tree.remove(NodeId.OUTPUTS, id);
      this.removeName(id, name);
    });
    await Promise.all([removed, this.records.remove(id)]);
  }

  /** Reclaims the output paths that nobody will use again. */
  async reclaim(): Promise<void> {
    const { clock, keepForMs, log } = this.options;
    for (const record of this.records.all()) {
      const seen = await this.look(record);
      if (this.stopping.signal.aborted) return;
      // A build has started or ended meanwhile.
      if (this.records.get(record.id) !== record) continue;

      const nowMs = clock.nowMs();
      const isGone =
        seen.base === 'absent' &&
        seen.parentIdentity !== undefined &&
        seen.parentIdentity === record.parentIdentity;
      const goneSinceMs = isGone ? (record.goneSinceMs ?? nowMs) : undefined;
      // A build that never ended may be a long one.
      const isUnused =
        nowMs - record.lastUsedMs > (record.isRunning ? Math.max(keepForMs, DAY_MS) : keepForMs);
      if (isUnused || nowMs - (goneSinceMs ?? nowMs) >= DAY_MS) {
        const reason = isUnused ? 'it was unused for outputs.keepFor' : 'its output base is gone';
        log.info({ outputPath: record.id, name: record.name }, `reclaiming an output path: ${reason}`);
        await this.remove(record.id);
      } else if (goneSinceMs !== record.goneSinceMs) {
        await this.records.save({ ...record, goneSinceMs });
      }
    }
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.housekeeping;
  }

  private async keepHouse(): Promise<void> {
    const { clock, keepForMs, log } = this.options;
    const { signal } = this.stopping;
    while (!signal.aborted) {
      try {
        await this.reclaim();
      } catch (error) {
        log.warn(StatusError.from(error).during('reclaiming output paths').message);
      }
      await clock.sleep(Math.min(Math.max(keepForMs / 2, 1000), HOUR_MS), signal).catch(() => {});
    }
  }

  /** A look that hangs keeps a thread of the pool that LMDB needs, so there is never a second. */
  private async look({ aliases }: OutputPathRecord): Promise<OutputBaseSighting> {
    const mountPath = this.options.mountPath();
    if (mountPath === undefined || this.stuckLooks > 0) return UNSEEN;
    const looking = lookAtOutputBase(aliases, mountPath);
    try {
      return await untilAborted(looking, AbortSignal.timeout(LOOK_TIMEOUT_MS));
    } catch {
      this.stuckLooks++;
      void looking.finally(() => this.stuckLooks--);
      return UNSEEN;
    }
  }

  /** A symlink beside the folder. It keeps its name for as long as that fits, and never replaces anything. */
  private ensureName(id: string, wanted: string | undefined, old: string | undefined): string | undefined {
    const { tree } = this.options;
    const oldFits = old === wanted || old?.replace(/-\d+$/, '') === wanted;
    if (oldFits && this.isNameOf(id, old)) return old;
    this.removeName(id, old);
    if (wanted === undefined || wanted === id) return undefined;
    for (let number = 1; ; number++) {
      const name = number === 1 ? wanted : `${wanted}-${number}`;
      if (this.isNameOf(id, name)) return name;
      if (name === id || tree.lookup(NodeId.OUTPUTS, textToBytes(name))) continue;
      const content = { kind: 'symlink', target: id } as const;
      tree.create(NodeId.OUTPUTS, textToBytes(name), {
        mode: FileType.SYMLINK | 0o777,
        owner: tree.owner,
        content,
      });
      return name;
    }
  }

  private isNameOf(id: string, name: string | undefined): boolean {
    const content =
      name === undefined ? undefined : this.options.tree.lookup(NodeId.OUTPUTS, textToBytes(name))?.content;
    return content?.kind === 'symlink' && content.target === id;
  }

  private removeName(id: string, name: string | undefined): void {
    if (name !== undefined && this.isNameOf(id, name))
      this.options.tree.remove(NodeId.OUTPUTS, textToBytes(name));
  }
}
