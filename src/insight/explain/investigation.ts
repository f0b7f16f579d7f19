import type { admin } from '../../reapi/messages.js';
import type { BuildRecords } from '../history/build-records.js';
import type { BuildLogs } from './build-logs.js';
import { type Cause, foldCauses } from './causes.js';
import { outputPathsOf } from './definition.js';
import { examine } from './examine.js';
import type { ExecutionLog } from './execution-log.js';
import { type Finding, conclude } from './finding.js';
import { mapInGroups } from './in-groups.js';
import type { Inquiry } from './inquiry.js';
import { LastRuns, type Miss } from './last-runs.js';
import { Producers } from './producers.js';
import type { RouteReader } from './route-reader.js';
import { type Run, isMiss, joinRuns } from './run.js';
import { targetPattern } from './target-pattern.js';

/** Both count from the inquiry's start. */
const SEARCH_UNTIL_MS = 20_000;
const COMPARE_UNTIL_MS = 40_000;

const UNSEEN_NOTES = {
  inputs:
    'Some input trees cannot be seen: a build that only uses the cache sends none, and others may be evicted.',
  action:
    'Some commands cannot be seen: a hit, or a miss whose result is not uploaded, sends only a digest, and ' +
    'others may be evicted.',
};
const LOG_ADVICE =
  'To see more, run both builds with "clientd bazel", which keeps Bazel\'s execution log. That takes Bazel 7.4, ' +
  'named in .bazelversion. With a cluster, first run "bazel shutdown" if plain "bazel" started the server.';

export interface Sources {
  readonly records: BuildRecords;
  readonly logs: BuildLogs;
  readonly reader: RouteReader;
}

/** The steps from a build to the causes of its misses. */
export class Investigation {
  constructor(
    private readonly build: admin.Build,
    private readonly sources: Sources,
    private readonly inquiry: Inquiry,
  ) {}

  async causes(target: string): Promise<Cause[]> {
    const { runs } = await this.load(this.build);
    const matches = target ? targetPattern(target) : (): boolean => true;
    const isWanted = (run: Run): boolean => matches(run.record.target);
    if (this.build.droppedActions > 0) {
      this.inquiry.note(`The history did not keep ${this.build.droppedActions} of this build's actions.`);
    }
    if (target && !runs.some(isWanted)) {
      this.inquiry.note(
        `This build has no action of ${target}: it was up to date, or not part of the build.`,
      );
    }
    if (!runs.some((run) => isMiss(run) && isWanted(run))) return [];

    const misses = await mapInGroups(runs.filter(isMiss), async (run): Promise<Miss> => {
      await this.inquiry.pause();
      return { run, outputPaths: await outputPathsOf(run, this.sources.reader) };
    });
    await this.findLastRuns(misses);
    const wanted = misses.filter(({ run }) => isWanted(run));
    const findings = await this.trace(wanted, misses);
    return foldCauses(misses.flatMap((miss) => findings.get(miss) ?? []));
  }

  private async load(build: admin.Build): Promise<{ runs: Run[]; log: ExecutionLog | undefined }> {
    const records = await this.sources.records.actionsOf(build.id, this.inquiry.signal);
    const log = await this.sources.logs.read(build.id);
    return { runs: await joinRuns(build, records, log, this.inquiry), log };
  }

  /** Newest first, but another workspace's come last: its paths may name other things. */
  private earlierBuilds(): admin.Build[] {
    const { id, workspace, startedAtMs } = this.build;
    const earlier = this.sources.records
      .builds()
      .filter((build) => build.id !== id && build.startedAtMs <= startedAtMs);
    const isForeign = (build: admin.Build): boolean =>
      workspace !== '' && build.workspace !== '' && build.workspace !== workspace;
    return [...earlier.filter((build) => !isForeign(build)), ...earlier.filter(isForeign)];
  }

  private async findLastRuns(misses: readonly Miss[]): Promise<void> {
    const lastRuns = new LastRuns(misses, this.sources.reader, this.inquiry);
    const builds = this.earlierBuilds();
    for (const [index, build] of builds.entries()) {
      if (lastRuns.isDone) return;
      if (index > 0 && this.inquiry.elapsedMs > SEARCH_UNTIL_MS) {
        return this.inquiry.note(
          `There was time to search only ${index} of ${builds.length} earlier builds.`,
        );
      }
      // It may have left the history meanwhile.
      const loaded = await this.sources.reader.attempt(() => this.load(build));
      const isUsed = await lastRuns.search(loaded?.runs ?? []);
      if (!isUsed && loaded?.log) this.sources.logs.release(loaded.log);
      if (isUsed && build.workspace && this.build.workspace && build.workspace !== this.build.workspace) {
        this.inquiry.note(`Some actions are compared with their runs in ${build.workspace}.`);
      }
    }
  }

  /** Examines `wanted`, then the misses that those follow from, and so on. */
  private async trace(wanted: readonly Miss[], all: readonly Miss[]): Promise<Map<Miss, Finding>> {
    const producers = new Producers();
    for (const miss of all) {
      await this.inquiry.pause();
      producers.add(miss);
    }
    const findings = new Map<Miss, Finding>();
    const reached = new Set(wanted);
    let isAnyUnseen = false;
    for (let round = wanted; round.length > 0;) {
      const next: Miss[] = [];
      await mapInGroups(round, async (miss) => {
        await this.inquiry.pause();
        if (miss.previous && this.inquiry.elapsedMs > COMPARE_UNTIL_MS) return;
        const difference = await examine(miss, this.sources.reader);
        if (difference.unseen) this.inquiry.note(UNSEEN_NOTES[difference.unseen]);
        isAnyUnseen ||= difference.unseen !== undefined;
        await this.inquiry.pause();
        const finding = conclude(miss, difference, producers);
        findings.set(miss, finding);
        if (!finding.follows || reached.has(finding.follows)) return;
        reached.add(finding.follows);
        next.push(finding.follows);
      });
      round = next;
    }
    if (isAnyUnseen) this.inquiry.note(LOG_ADVICE);
    const skipped = reached.size - findings.size;
    if (skipped > 0) this.inquiry.note(`There was no time to compare ${skipped} misses. Name a target.`);
    return findings;
  }
}
