import { setImmediate } from 'node:timers/promises';
import { untilAborted } from '../../base/clock.js';
import type { Routes } from '../../cache/route.js';
import { ownCall } from '../../reapi/call.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { admin } from '../../reapi/messages.js';
import type { BlobStore } from '../../store/blob-store.js';
import type { BuildRecords } from './build-records.js';

const { Outcome, Presence } = admin.ActionRun;

/** A listing does not wait long for a cluster. */
const ASK_TIMEOUT_MS = 3000;
const RUNS_PER_TURN = 1000;

export interface BuildReportsParts {
  readonly records: BuildRecords;
  readonly routes: Routes;
  readonly store: Pick<BlobStore, 'contains'>;
  readonly mountPath: string | undefined;
}

/** Answers the History service. */
export class BuildReports {
  constructor(private readonly parts: BuildReportsParts) {}

  list({ limit }: admin.ListBuildsRequest): admin.IListBuildsResponse {
    return { builds: this.parts.records.builds().slice(0, limit > 0 ? limit : undefined) };
  }

  async detail(request: admin.GetBuildRequest, signal: AbortSignal): Promise<admin.IBuildDetail> {
    const { records, mountPath } = this.parts;
    const { id } = records.find(request.build);
    let actions = await records.actionsOf(id, signal);
    // A running build's counts have moved meanwhile.
    const build = records.find(id);
    if (request.limit > 0) actions = actions.sort((a, b) => rankOf(a) - rankOf(b)).slice(0, request.limit);
    if (request.findsActions) await this.findActions(actions, signal);
    return { build, actions, mountPath };
  }

  private async findActions(runs: readonly admin.ActionRun[], signal: AbortSignal): Promise<void> {
    const elsewhere = new Map<string, admin.ActionRun[]>();
    for (const [index, run] of runs.entries()) {
      if ((index + 1) % RUNS_PER_TURN === 0) await setImmediate(undefined, { signal });
      const digest = digestOf(run);
      // Not `has`, which counts as a use: a listing must not save old builds' blobs from eviction.
      if (digest.isEmpty || this.parts.store.contains(digest)) {
        run.presence = Presence.PRESENT;
        continue;
      }
      const key = `${run.digestFunction} ${run.routeKey}`;
      if (!elsewhere.get(key)?.push(run)) elsewhere.set(key, [run]);
    }
    // Node may collect an `AbortSignal.timeout` that only `any` refers to, which then never fires.
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), ASK_TIMEOUT_MS);
    const patience = AbortSignal.any([signal, timeout.signal]);
    // Where a cluster does not answer, the presence stays unknown.
    await Promise.allSettled([...elsewhere.values()].map((group) => this.askRoute(group, patience)));
    clearTimeout(timer);
  }

  private async askRoute(runs: readonly admin.ActionRun[], signal: AbortSignal): Promise<void> {
    const { blobs } = this.parts.routes.byKey(runs[0]?.routeKey ?? '');
    const missing = await untilAborted(
      blobs.findMissingUpstream(runs.map(digestOf), ownCall(signal)),
      signal,
    );
    const hashes = new Set(missing.map(({ hash }) => hash));
    for (const run of runs)
      run.presence = hashes.has(run.action?.hash ?? '') ? Presence.ABSENT : Presence.PRESENT;
  }
}

function digestOf({ digestFunction, action }: admin.ActionRun): Digest {
  return Digest.fromMessage(DigestFunction.byId(digestFunction), action);
}

/** A miss with no result comes early, since that is all that is seen of an action that fails in the tool. */
function rankOf({ failed, outcome }: admin.ActionRun): number {
  if (failed) return 0;
  if (outcome === Outcome.MISSED) return 1;
  return outcome === Outcome.HIT ? 3 : 2;
}
