import { resourceExhausted } from '../../base/status-error.js';
import type { executionLog } from '../../reapi/messages.js';
import { placeInRunfiles } from './bazel-paths.js';
import { type Contents, fileContent, linkContent } from './contents.js';
import type { Inquiry } from './inquiry.js';

const STEPS_PER_PAUSE = 1000;
const MAX_STEPS = 500_000;

/** A walk that tells how many files and sets it has passed since it last did. */
type Steps = Generator<number>;

/** What Bazel logged of one build. */
export class ExecutionLog {
  readonly spawns: executionLog.Spawn[] = [];
  /** Uncompressed. */
  sizeBytes = 0;
  private readonly entries = new Map<number, executionLog.Entry>();
  private mainRepository = '_main';

  constructor(private readonly inquiry: Inquiry) {}

  add(entry: executionLog.Entry, sizeBytes: number): void {
    this.sizeBytes += sizeBytes;
    if (entry.header?.mainRepository) this.mainRepository = entry.header.mainRepository;
    if (entry.spawn) this.spawns.push(entry.spawn as executionLog.Spawn);
    else if (entry.id) this.entries.set(entry.id, entry);
  }

  /** As declared, whether or not they were made. */
  outputPathsOf(spawn: executionLog.Spawn): string[] {
    return spawn.outputs.map(({ id, absentPath }) => absentPath || this.pathOf(id ?? 0)).filter(Boolean);
  }

  outputsOf(spawn: executionLog.Spawn): Contents {
    const contents: Contents = new Map();
    const ids = new Set(spawn.outputs.map(({ id }) => id ?? 0));
    for (const id of ids) this.place(id, this.pathOf(id), contents);
    return contents;
  }

  /** RESOURCE_EXHAUSTED past a bound, as a short log can put one large folder at many paths. */
  async inputsOf(spawn: executionLog.Spawn): Promise<Contents> {
    const contents: Contents = new Map();
    let steps = 0;
    let nextPause = STEPS_PER_PAUSE;
    for (const step of this.placeInputs(spawn.inputSetId, contents)) {
      steps += step;
      if (steps > MAX_STEPS) throw resourceExhausted('too many inputs');
      if (steps < nextPause) continue;
      nextPause = steps + STEPS_PER_PAUSE;
      await this.inquiry.pause();
    }
    return contents;
  }

  private pathOf(id: number): string {
    const entry = this.entries.get(id);
    return (entry?.file ?? entry?.folder ?? entry?.symlink)?.path ?? '';
  }

  /** Gives the number of steps that it took. */
  private place(id: number, path: string, contents: Contents): number {
    const entry = this.entries.get(id);
    if (entry?.file) contents.set(path, fileContent(entry.file.digest));
    if (entry?.symlink) contents.set(path, linkContent(entry.symlink.target ?? ''));
    for (const file of entry?.folder?.files ?? []) {
      contents.set(`${path}/${file.path}`, fileContent(file.digest));
    }
    return 1 + (entry?.folder?.files?.length ?? 0);
  }

  private *placeInputs(setId: number, contents: Contents): Steps {
    for (const { inputSet } of this.setsBelow(setId)) {
      yield 1 + (inputSet?.subsetIds?.length ?? 0);
      for (const id of inputSet?.memberIds ?? []) {
        const runfiles = this.entries.get(id)?.runfiles;
        if (runfiles) yield* this.placeRunfiles(runfiles, contents);
        yield this.place(id, this.pathOf(id), contents);
      }
    }
  }

  /** In Bazel's order, in which the later of two files at one path wins. */
  private *placeRunfiles(runfiles: executionLog.IRunfiles, contents: Contents): Steps {
    const root = runfiles.path ?? '';
    yield* this.placeLinks(runfiles.linkSetId ?? 0, `${root}/${this.mainRepository}`, contents);
    for (const { inputSet } of this.setsBelow(runfiles.inputSetId ?? 0)) {
      yield 1 + (inputSet?.subsetIds?.length ?? 0);
      for (const id of inputSet?.memberIds ?? []) {
        yield this.place(id, `${root}/${placeInRunfiles(this.pathOf(id), this.mainRepository)}`, contents);
      }
    }
    yield* this.placeLinks(runfiles.rootLinkSetId ?? 0, root, contents);
    if (runfiles.repoMapping) contents.set(`${root}/_repo_mapping`, fileContent(runfiles.repoMapping.digest));
  }

  private *placeLinks(setId: number, folder: string, contents: Contents): Steps {
    for (const { linkSet } of this.setsBelow(setId)) {
      yield 1 + (linkSet?.subsetIds?.length ?? 0);
      for (const link of linkSet?.links ?? []) {
        yield this.place(link.targetId ?? 0, `${folder}/${link.path}`, contents);
      }
    }
  }

  /** Each once, so that neither sharing nor a loop makes the walk long. */
  private *setsBelow(setId: number): Generator<executionLog.Entry> {
    const reached = new Set([setId]);
    for (const id of reached) {
      const entry = this.entries.get(id);
      if (!entry) continue;
      for (const subsetId of (entry.inputSet ?? entry.linkSet)?.subsetIds ?? []) reached.add(subsetId);
      yield entry;
    }
  }
}
