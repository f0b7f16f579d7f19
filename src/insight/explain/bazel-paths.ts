const OUTPUT_ROOT = /^bazel-out\/[^/]+\/(?:bin|genfiles|testlogs)\//;
const RUNFILES = '.runfiles/';
const EXTERNAL = /^(?:external|\.\.)\//;

export function isGenerated(path: string): boolean {
  return OUTPUT_ROOT.test(path);
}

export function isRunfile(path: string): boolean {
  return path.includes(RUNFILES);
}

/** Where a source or an output is in a runfiles folder. */
export function placeInRunfiles(path: string, mainRepository: string): string {
  const short = path.replace(OUTPUT_ROOT, '');
  return EXTERNAL.test(short) ? short.replace(EXTERNAL, '') : `${mainRepository}/${short}`;
}

/** The path without its output root or runfiles folder, so the same for a file and its place in runfiles. */
export function shortPath(path: string): string {
  if (!isRunfile(path)) return path.replace(OUTPUT_ROOT, '');
  const place = path.slice(path.lastIndexOf(RUNFILES) + RUNFILES.length);
  const [main] = /^(?:_main|__main__)\//.exec(place) ?? [];
  return main ? place.slice(main.length) : `external/${place}`;
}
