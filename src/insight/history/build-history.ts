import { setImmediate } from 'node:timers/promises';
import { type Clock, untilAborted } from '../../base/clock.js';
import type { Log } from '../../base/log.js';
import { StatusError, invalidArgument, notFound, quote } from '../../base/status-error.js';
import type { ActionEvent, CacheRequest, RequestObserver } from '../../cache/request-observer.js';
import type { Routes } from '../../cache/route.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import { admin } from '../../reapi/messages.js';
import { CallOrigin } from '../../reapi/request-metadata.js';
import type { Database } from '../../store/database.js';
import { blobsFolderOf } from '../route-names.js';
import type { BuildRecords } from './build-records.js';
import { type HistoryLimits, MAX_ID_LENGTH, clip } from './history-limits.js';
import { type BuildChange, HistoryTables } from './history-tables.js';
import { RecordedBuild } from './recorded-build.js';
import { finishOutputs } from './result-outputs.js';

const WRITE_AFTER_MS = 1000;
/** A build that has been silent for so long gives up its memory. It can still go on. */
const FORGET_AFTER_MS = 60_000;
const MAX_ACTIONS_IN_MEMORY = 200_000;
const MAX_WITHOUT_ACTIONS = 64;
const RUNS_PER_TURN = 1000;

export interface BuildHistoryOptions {
  readonly database: Database;
  readonly routes: Pick<Routes, 'find'>;
  /** What the Output Service knows of a running build. */
  readonly outputPathOf: (
    buildId: string,
  ) => { readonly workspace?: string | undefined; readonly startedAtMs: number } | undefined;
  readonly limits: HistoryLimits;
  readonly clock: Clock;
  readonly log: Log;
}

/** Sorts calls into builds, writes them in groups, and drops the oldest builds. */
export class BuildHistory implements BuildRecords, RequestObserver {
  private readonly tables: HistoryTables;
  /** Oldest first. */
  private readonly byId = new Map<string, RecordedBuild>();
  /** Invocations that have only moved blobs so far. They push no build out. */
  private readonly withoutActions = new Map<string, RecordedBuild>();
  private readonly changed = new Set<RecordedBuild>();
  private readonly recalls = new Map<RecordedBuild, Promise<void>>();
  private readonly stopping = new AbortController();
  private removedNumbers: number[] = [];
  private nextNumber = 0;
  private writing: Promise<void> = Promise.resolve();
  private isWriteDue = false;
  private isSweepDue = false;
  private isFailing = false;

  constructor(private readonly options: BuildHistoryOptions) {
    this.tables = new HistoryTables(options.database);
    for (const [number, stored] of this.tables.readBuilds()) {
      this.nextNumber = number + 1;
      const build = stored && new RecordedBuild(stored, options.limits);
      if (build && !this.byId.has(build.totals.id)) {
        build.number = number;
        this.byId.set(build.totals.id, build);
      } else {
        this.removedNumbers.push(number);
      }
    }
  }

  onRequest(request: CacheRequest): void {
    if (request.kind !== 'cas' || request.method === 'contains' || request.isGuest) return;
    if (request.status !== 'hit' && request.status !== 'ok') return;
    const origin = CallOrigin.of(request.call);
    const nowMs = this.options.clock.nowMs();
    const build = origin && this.buildOf(origin, nowMs - request.durationMs);
    if (!build) return;
    build.addRequest(request);
    this.touch(build, nowMs);
  }

  onAction(event: ActionEvent): void {
    const origin = event.isGuest ? undefined : CallOrigin.of(event.call);
    const build = origin && this.buildOf(origin, event.startedAtMs);
    if (!build) return;
    if (build.number === undefined) this.admit(build);
    else if (build.needsRecall) this.recall(build, build.number);
    build.addAction(event, origin);
    build.totals.startedAtMs = Math.min(build.totals.startedAtMs, Math.round(event.startedAtMs));
    this.touch(build, event.endedAtMs);
  }

  builds(): admin.Build[] {
    return [...this.byId.values()].reverse().map((build) => build.summary());
  }

  find(start: string): admin.Build {
    const exact = this.byId.get(start);
    if (exact) return exact.summary();
    const matches = this.builds().filter(({ id }) => id.startsWith(start));
    const [latest] = matches;
    if (latest && (start === '' || matches.length === 1)) return latest;
    if (latest)
      throw invalidArgument(`${matches.length} builds start with ${quote(start)}; give more of the id`);
    if (start === '')
      throw notFound('no build is recorded yet; run one, as with "clientd bazel build //..."');
    throw notFound(
      `no build starts with ${quote(start)}; "clientd builds" lists the recent ones that asked for an action`,
    );
  }

  async actionsOf(buildId: string, signal: AbortSignal): Promise<admin.ActionRun[]> {
    const build = this.byId.get(buildId);
    await untilAborted(Promise.all([this.write(), build && this.recalls.get(build)]), signal);
    if (build?.number === undefined) return [];
    const runs = [...(await this.tables.readRuns(build.number, build.stored.rowCount, signal)).values()];
    const folders = new Map<string, string | undefined>();
    for (const [index, run] of runs.entries()) {
      if ((index + 1) % RUNS_PER_TURN === 0) await setImmediate(undefined, { signal });
      const { routeKey, digestFunction, action } = run;
      if (!folders.has(routeKey)) folders.set(routeKey, blobsFolderOf(this.options.routes, routeKey));
      const folder = folders.get(routeKey);
      const fn = DigestFunction.byId(digestFunction);
      run.buildId = buildId;
      run.path = folder ? `${folder}/${fn.name}/action/${action?.hash}-${action?.sizeBytes}` : '';
      if (run.outcome !== admin.ActionRun.Outcome.MISSED) finishOutputs(run);
    }
    return runs.sort((first, second) => first.startedAtMs - second.startedAtMs);
  }

  async close(): Promise<void> {
    await Promise.all(this.recalls.values());
    this.stopping.abort();
    await this.write();
  }

  private buildOf(origin: CallOrigin, startedAtMs: number): RecordedBuild | undefined {
    const id = origin.invocationId;
    const known = this.byId.get(id) ?? this.withoutActions.get(id);
    if (known || id.length > MAX_ID_LENGTH) return known;
    const tool = clip(origin.tool());
    const totals = new admin.Build({ id, tool, startedAtMs: Math.round(startedAtMs) });
    const build = new RecordedBuild(new admin.StoredBuild({ build: totals }), this.options.limits);
    this.withoutActions.set(id, build);
    const [oldest] = this.withoutActions.keys();
    if (oldest && this.withoutActions.size > MAX_WITHOUT_ACTIONS) this.withoutActions.delete(oldest);
    return build;
  }

  private admit(build: RecordedBuild): void {
    const { totals, stored } = build;
    const outputPath = this.options.outputPathOf(totals.id);
    if (outputPath) {
      stored.usesOutputService = true;
      totals.workspace = clip(outputPath.workspace);
      totals.startedAtMs = Math.min(totals.startedAtMs, outputPath.startedAtMs);
    }
    build.number = this.nextNumber++;
    this.withoutActions.delete(totals.id);
    this.byId.set(totals.id, build);
    this.dropOldest();
  }

  /** The build goes on meanwhile, and its counts are put right at the end. */
  private recall(build: RecordedBuild, number: number): void {
    build.needsRecall = false;
    const { rowCount } = build.stored;
    const recalling = this.write()
      .then(async () => {
        build.recall(await this.tables.readRuns(number, rowCount, this.stopping.signal));
        this.touch(build, 0);
      })
      .catch((error: unknown) => this.report(error))
      .finally(() => this.recalls.delete(build));
    this.recalls.set(build, recalling);
  }

  private touch(build: RecordedBuild, nowMs: number): void {
    build.totals.endedAtMs = Math.max(build.totals.endedAtMs, Math.round(nowMs));
    if (build.number === undefined) return;
    this.changed.add(build);
    if (this.isWriteDue) return;
    this.isWriteDue = true;
    this.after(WRITE_AFTER_MS, () => {
      this.isWriteDue = false;
      void this.write();
      this.forgetSilentBuilds();
    });
  }

  /** Resolves once all that has been heard so far is committed, or has failed to be. */
  private write(): Promise<void> {
    this.writing = this.writing.then(() => this.writeChanges()).catch((error: unknown) => this.report(error));
    return this.writing;
  }

  private async writeChanges(): Promise<void> {
    const changes = new Map<RecordedBuild, BuildChange>();
    for (const build of this.changed)
      if (build.number !== undefined) changes.set(build, build.takeChange(build.number));
    this.changed.clear();
    this.dropOldest();
    const kept = [...changes.values()].filter(({ number }) => !this.removedNumbers.includes(number));
    const removedCount = this.removedNumbers.length;
    if (kept.length === 0 && removedCount === 0) return;
    await this.tables.write(kept, [...this.removedNumbers]);
    this.removedNumbers = this.removedNumbers.slice(removedCount);
    this.isFailing = false;
  }

  private dropOldest(): void {
    const { limits } = this.options;
    let sizeBytes = 0;
    for (const { stored } of this.byId.values()) sizeBytes += stored.storedBytes;
    for (const [id, build] of this.byId) {
      const fits = this.byId.size <= limits.builds && sizeBytes <= limits.sizeBytes;
      if (fits || this.byId.size === 1) return;
      sizeBytes -= build.stored.storedBytes;
      if (build.number !== undefined) this.removedNumbers.push(build.number);
      build.number = undefined;
      this.byId.delete(id);
      this.changed.delete(build);
    }
  }

  private forgetSilentBuilds(): void {
    const silentSinceMs = this.options.clock.nowMs() - FORGET_AFTER_MS;
    const remembering = [...this.byId.values()]
      .filter((build) => build.actionsInMemory > 0 && !this.recalls.has(build))
      .sort((first, second) => second.totals.endedAtMs - first.totals.endedAtMs);
    let actionCount = 0;
    for (const build of remembering) {
      const fits = actionCount + build.actionsInMemory <= MAX_ACTIONS_IN_MEMORY;
      if (fits && build.totals.endedAtMs > silentSinceMs) actionCount += build.actionsInMemory;
      else build.forgetActions();
    }
    if (actionCount === 0 || this.isSweepDue) return;
    this.isSweepDue = true;
    this.after(FORGET_AFTER_MS, () => {
      this.isSweepDue = false;
      this.forgetSilentBuilds();
    });
  }

  private after(delayMs: number, work: () => void): void {
    this.options.clock
      .sleep(delayMs, this.stopping.signal)
      .then(work)
      .catch((error: unknown) => this.report(error));
  }

  /** Once for a spell of failures, as on a full disk. No build waits for the history or fails with it. */
  private report(error: unknown): void {
    if (this.isFailing || this.stopping.signal.aborted) return;
    this.isFailing = true;
    this.options.log.warn(StatusError.from(error).during('recording the history of builds').message);
  }
}
