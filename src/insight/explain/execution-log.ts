import type { executionLog } from '../../reapi/messages.js';
import { placeInRunfiles } from './bazel-paths.js';
import { type Contents, fileContent, linkContent } from './contents.js';
import type { Inquiry } from './inquiry.js';

const ENTRIES_PER_PAUSE = 1000;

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
    for (const { id } of spawn.outputs) this.place(id ?? 0, this.pathOf(id ?? 0), contents);
    return contents;
  }

  async inputsOf(spawn: executionLog.Spawn): Promise<Contents> {
    const contents: Contents = new Map();
    await this.forEachMember(spawn.inputSetId, async (id) => {
      const runfiles = this.entries.get(id)?.runfiles;
      if (runfiles) await this.placeRunfiles(runfiles, contents);
      else this.place(id, this.pathOf(id), contents);
    });
    return contents;
  }

  private pathOf(id: number): string {
    const entry = this.entries.get(id);
    return (entry?.file ?? entry?.folder ?? entry?.symlink)?.path ?? '';
  }

  private place(id: number, path: string, contents: Contents): void {
    const entry = this.entries.get(id);
    if (entry?.file) contents.set(path, fileContent(entry.file.digest));
    if (entry?.symlink) contents.set(path, linkContent(entry.symlink.target ?? ''));
    for (const file of entry?.folder?.files ?? []) {
      contents.set(`${path}/${file.path}`, fileContent(file.digest));
    }
  }

  /** In Bazel's order, in which the later of two files at one path wins. */
  private async placeRunfiles(runfiles: executionLog.IRunfiles, contents: Contents): Promise<void> {
    const placeLinks = (setId: number, folder: string): void => {
      for (const { linkSet } of this.setsBelow(setId)) {
        for (const link of linkSet?.links ?? []) {
          this.place(link.targetId ?? 0, `${folder}/${link.path}`, contents);
        }
      }
    };
    const root = runfiles.path ?? '';
    placeLinks(runfiles.linkSetId ?? 0, `${root}/${this.mainRepository}`);
    await this.forEachMember(runfiles.inputSetId ?? 0, (id) =>
      this.place(id, `${root}/${placeInRunfiles(this.pathOf(id), this.mainRepository)}`, contents),
    );
    placeLinks(runfiles.rootLinkSetId ?? 0, root);
    if (runfiles.repoMapping) contents.set(`${root}/_repo_mapping`, fileContent(runfiles.repoMapping.digest));
  }

  private async forEachMember(setId: number, visit: (id: number) => Promise<void> | void): Promise<void> {
    let count = 0;
    for (const { inputSet } of this.setsBelow(setId)) {
      for (const id of inputSet?.memberIds ?? []) {
        await visit(id);
        if (++count % ENTRIES_PER_PAUSE === 0) await this.inquiry.pause();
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
