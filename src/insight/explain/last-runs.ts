import { outputPathsOf } from './definition.js';
import { mapInGroups } from './in-groups.js';
import type { Inquiry } from './inquiry.js';
import type { RouteReader } from './route-reader.js';
import type { Run } from './run.js';

const MAX_MATCHED_PATHS = 16;

export interface Miss {
  readonly run: Run;
  /** Empty if they are not known. */
  readonly outputPaths: readonly string[];
  previous?: Run;
  /** The latest earlier run of the very same action, which need not be the last run. */
  twin?: Run;
}

type Candidate = Pick<Miss, 'run' | 'outputPaths'>;

function labelOf({ record }: Run): string {
  return `${record.target}\0${record.mnemonic}`;
}

function actionOf({ run }: Candidate): string[] {
  return run.record.action?.hash ? [run.record.action.hash] : [];
}

function firstPaths({ outputPaths }: Candidate): string[] {
  return outputPaths.toSorted().slice(0, MAX_MATCHED_PATHS);
}

/** From the surest to the least sure. A test's two actions share one path, so whole lists come first. */
const KEYS: readonly ((candidate: Candidate) => string[])[] = [
  actionOf,
  (candidate) => (candidate.outputPaths.length > 0 ? [firstPaths(candidate).join('\0')] : []),
  firstPaths,
];

/** Finds each miss's last run. It is shown the earlier builds one by one, the likeliest first. */
export class LastRuns {
  private readonly unmatched: Set<Miss>;
  private readonly byAction: ReadonlyMap<string | undefined, Miss>;

  constructor(
    misses: readonly Miss[],
    private readonly reader: RouteReader,
    private readonly inquiry: Inquiry,
  ) {
    this.unmatched = new Set(misses);
    this.byAction = new Map(misses.map((miss) => [actionOf(miss)[0], miss]));
  }

  get isDone(): boolean {
    return this.unmatched.size === 0;
  }

  /** Tells whether any of `runs` was taken. */
  async search(runs: readonly Run[]): Promise<boolean> {
    const wantedBefore = this.unmatched.size;
    const candidates = new Set(await this.candidatesAmong(runs));
    for (const keysOf of KEYS) await this.matchBy(keysOf, candidates);
    await this.matchByLabel(candidates);
    const hasTwins = this.noteTwins(runs);
    return hasTwins || this.unmatched.size < wantedBefore;
  }

  /** Only a run of a wanted target is worth reading a Command for. */
  private candidatesAmong(runs: readonly Run[]): Promise<Candidate[]> {
    const labels = new Set([...this.unmatched].map(({ run }) => labelOf(run)));
    return mapInGroups(runs, async (run) => {
      await this.inquiry.pause();
      if (run.logged || labels.has(labelOf(run))) {
        return { run, outputPaths: await outputPathsOf(run, this.reader) };
      }
      return { run, outputPaths: run.record.outputs.map(({ path }) => path ?? '') };
    });
  }

  private async matchBy(keysOf: (each: Candidate) => string[], candidates: Set<Candidate>): Promise<void> {
    if (this.isDone) return;
    const index = new Map<string, Candidate>();
    for (const candidate of candidates) {
      await this.inquiry.pause();
      for (const key of keysOf(candidate)) index.set(key, candidate);
    }
    for (const miss of this.unmatched) {
      await this.inquiry.pause();
      const found = keysOf(miss).map((key) => index.get(key));
      const match = found.find((each) => each && candidates.has(each));
      if (match) this.take(miss, match, candidates);
    }
  }

  /** A run with no result and no Command has no paths. Its target does, if that leaves one run on each side. */
  private async matchByLabel(candidates: Set<Candidate>): Promise<void> {
    const soleByLabel = <T extends Candidate>(all: Iterable<T>): Map<string, T | undefined> => {
      const sole = new Map<string, T | undefined>();
      for (const each of all) {
        const key = `${labelOf(each.run)}\0${each.run.record.configuration}`;
        if (each.run.record.target) sole.set(key, sole.has(key) ? undefined : each);
      }
      return sole;
    };
    const earlier = soleByLabel(candidates);
    await this.inquiry.pause();
    for (const [key, miss] of soleByLabel(this.unmatched)) {
      const match = earlier.get(key);
      if (!miss || !match || (miss.outputPaths.length > 0 && match.outputPaths.length > 0)) continue;
      this.take(miss, match, candidates);
    }
  }

  private take(miss: Miss, match: Candidate, candidates: Set<Candidate>): void {
    miss.previous = match.run;
    this.unmatched.delete(miss);
    candidates.delete(match);
  }

  private noteTwins(runs: readonly Run[]): boolean {
    let isAny = false;
    for (const run of runs) {
      const miss = this.byAction.get(run.record.action?.hash ?? '');
      if (!miss || miss.twin) continue;
      miss.twin = run;
      isAny = true;
    }
    return isAny;
  }
}
