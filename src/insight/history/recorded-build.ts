import type { ActionEvent, CacheRequest } from '../../cache/request-observer.js';
import { admin, encode } from '../../reapi/messages.js';
import type { CallOrigin } from '../../reapi/request-metadata.js';
import { type Verdict, runOfCall, supersedes, verdictOf } from './action-runs.js';
import type { HistoryLimits } from './history-limits.js';
import type { BuildChange } from './history-tables.js';

const { Outcome } = admin.ActionRun;

const CALLS_PER_ROW = 64;
/** Of a build's room, the part that new actions may fill. The rest is for how they end, and for failures. */
const SHARE_FOR_NEW_ACTIONS = 0.75;
const PAGE_BYTES = 4096;
const ROW_OVERHEAD_BYTES = 32;

/** One invocation: its totals, and the calls that are yet to be written. */
export class RecordedBuild {
  readonly totals: admin.Build;
  /** Given at its first action. Until then it is not in the history. */
  number: number | undefined;
  /** Whether `kept` lacks actions that are on disk, as after a restart. */
  needsRecall: boolean;
  private readonly kept = new Map<string, Verdict>();
  /** Actions past the bounds, which are only counted. */
  private readonly dropped = new Map<string, Verdict>();
  private calls: admin.IActionRun[] = [];
  private rows: [number, Buffer][] = [];

  constructor(
    readonly stored: admin.StoredBuild,
    private readonly limits: HistoryLimits,
  ) {
    this.totals = stored.build as admin.Build;
    this.needsRecall = stored.rowCount > 0;
  }

  get actionsInMemory(): number {
    return this.kept.size + this.dropped.size;
  }

  addRequest({ route, method, tier, sizeBytes }: CacheRequest): void {
    const { totals } = this;
    if (method === 'put') {
      totals.writtenBytes += sizeBytes;
      if (tier === 'cluster') totals.uploadedBytes += sizeBytes;
      return;
    }
    totals.readBytes += sizeBytes;
    if (tier === 'cluster') totals.downloadedBytes += sizeBytes;
    else if (route.cluster !== undefined) totals.reusedBytes += sizeBytes;
  }

  addAction(event: ActionEvent, origin: CallOrigin): void {
    const { hash } = event.action;
    const run = runOfCall(event, origin);
    const verdict = verdictOf(run);
    const wasKept = this.kept.get(hash);
    const wasDropped = wasKept ? undefined : this.dropped.get(hash);
    const earlier = wasKept ?? wasDropped;
    if (earlier === verdict && verdict.outcome === Outcome.HIT) return;

    const hasRoom = this.hasRoom(wasKept !== undefined || verdict.failed);
    const table = wasKept || hasRoom ? this.kept : this.dropped;
    const isTracked = earlier !== undefined || hasRoom || this.dropped.size < this.limits.actionsPerBuild;
    // Without a memory of the action, its look-up alone counts, or it would count twice.
    if (!isTracked && event.type !== 'look-up') return;

    const merged = !earlier || supersedes(verdict, earlier) ? verdict : earlier;
    if (earlier) this.count(earlier, -1);
    this.count(merged, 1);
    if (isTracked) table.set(hash, merged);
    if (!earlier && !hasRoom) this.totals.droppedActions++;
    if (wasDropped && hasRoom) {
      this.dropped.delete(hash);
      this.totals.droppedActions--;
    }
    const isFirstResult = !earlier || earlier.outcome === Outcome.MISSED;
    if (isFirstResult && event.type !== 'update' && event.route.cluster !== undefined)
      this.stored.clusterOutputBytes += run.outputBytes ?? 0;
    if (hasRoom && this.calls.push(run) >= CALLS_PER_ROW) this.closeRow();
  }

  /** Takes in the actions on disk, and counts once those that have been heard of again meanwhile. */
  recall(runs: ReadonlyMap<string, admin.ActionRun>): void {
    for (const [hash, run] of runs) {
      const earlier = verdictOf(run);
      const later = this.kept.get(hash) ?? this.dropped.get(hash);
      const isSuperseded = later !== undefined && supersedes(later, earlier);
      if (later) this.count(isSuperseded ? earlier : later, -1);
      if (this.dropped.delete(hash)) this.totals.droppedActions--;
      this.kept.set(hash, isSuperseded ? later : earlier);
    }
  }

  /** Frees the memory of a build that seems to be over. */
  forgetActions(): void {
    this.closeRow();
    this.kept.clear();
    this.dropped.clear();
    this.needsRecall = this.stored.rowCount > 0;
  }

  summary(): admin.Build {
    const { totals, stored } = this;
    const unreadBytes = stored.clusterOutputBytes - totals.downloadedBytes - totals.reusedBytes;
    const lazyBytes = stored.usesOutputService ? Math.max(unreadBytes, 0) : 0;
    return new admin.Build({ ...totals, lazyBytes, savedBytes: totals.reusedBytes + lazyBytes });
  }

  takeChange(number: number): BuildChange {
    this.closeRow();
    return { number, stored: this.stored, rows: this.rows.splice(0) };
  }

  private hasRoom(isUrgent: boolean): boolean {
    const roomBytes = this.limits.sizeBytes / 2;
    if (isUrgent) return this.stored.storedBytes < roomBytes;
    const { hits, misses, droppedActions } = this.totals;
    if (hits + misses - droppedActions >= this.limits.actionsPerBuild) return false;
    return this.stored.storedBytes < roomBytes * SHARE_FOR_NEW_ACTIONS;
  }

  private count({ outcome, failed }: Verdict, step: 1 | -1): void {
    if (outcome === Outcome.HIT) this.totals.hits += step;
    else this.totals.misses += step;
    if (failed) this.totals.failures += step;
  }

  private closeRow(): void {
    if (this.calls.length === 0) return;
    const row = encode(admin.StoredCalls, { calls: this.calls.splice(0) });
    this.rows.push([this.stored.rowCount++, row]);
    // LMDB gives a value of half a page or more pages of its own.
    const sizeBytes = row.length + ROW_OVERHEAD_BYTES;
    this.stored.storedBytes +=
      sizeBytes < PAGE_BYTES / 2 ? sizeBytes : Math.ceil(sizeBytes / PAGE_BYTES) * PAGE_BYTES;
  }
}
