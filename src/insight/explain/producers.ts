import { isGenerated, isRunfile, shortPath } from './bazel-paths.js';
import { type Change, Kind } from './change.js';
import { outputFilesOf } from './compare-outputs.js';
import type { Miss } from './last-runs.js';

const MAX_SEARCHED_CHARS = 64 * 1024;

function* selfAndParents(path: string): Generator<string> {
  for (let end = path.length; end > 0; end = path.lastIndexOf('/', end - 1)) yield path.slice(0, end);
}

/** Which of a build's misses made a file. They are added in the order of their starts. */
export class Producers {
  private readonly byPath = new Map<string, Miss>();
  private readonly byShortPath = new Map<string, Miss>();
  /** By what an output held before, and holds now. */
  private readonly byContents = new Map<string, Miss>();
  private readonly firstSteps = new Map<Miss, Miss>();

  add(miss: Miss): void {
    for (const path of miss.outputPaths) {
      const earlier = this.byPath.get(path);
      if (earlier && earlier !== miss) this.firstSteps.set(miss, earlier);
      else this.byPath.set(path, miss);
      this.byShortPath.set(shortPath(path), miss);
    }
    if (!miss.previous) return;
    const old = outputFilesOf(miss.previous);
    for (const [path, content] of outputFilesOf(miss.run)) {
      const key = `${old.get(path)} ${content}`;
      if (!this.byContents.has(key)) this.byContents.set(key, miss);
    }
  }

  /** The miss that declared one of its outputs before it: a test, for the action that writes its report. */
  firstStepOf(miss: Miss): Miss | undefined {
    return this.firstSteps.get(miss);
  }

  /** The miss whose new output explains a change. An output that joins or leaves the inputs explains nothing. */
  of({ kind, name, before, after }: Change, reader: Miss): Miss | undefined {
    if (kind !== Kind.INPUT) return undefined;
    const isOnBothSides = before !== undefined && after !== undefined;
    const [index, path] = isRunfile(name) ? [this.byShortPath, shortPath(name)] : [this.byPath, name];
    for (const place of selfAndParents(path)) {
      const producer = index.get(place);
      if (producer && producer !== reader) return isOnBothSides || place !== path ? producer : undefined;
    }
    // Bazel makes symlinks by itself, so an output may be read under a name that no action declared.
    if (!isOnBothSides || !isGenerated(name)) return undefined;
    const producer = this.byContents.get(`${before} ${after}`);
    const isEarlier = producer && producer.run.record.startedAtMs <= reader.run.record.startedAtMs;
    return isEarlier && producer !== reader ? producer : undefined;
  }

  /** The outputs of other misses that a command line names. */
  *namedIn(args: readonly string[], reader: Miss): Generator<{ path: string; producer: Miss }> {
    for (const path of new Set(
      args
        .join(' ')
        .slice(0, MAX_SEARCHED_CHARS)
        .split(/[\s=,;'"<>()]+/),
    )) {
      const producer = this.byPath.get(path);
      if (producer && producer !== reader) yield { path, producer };
    }
  }
}
