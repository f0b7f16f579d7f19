import { open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { inflateRawSync } from 'node:zlib';
import { findLocations } from '../../config/locations.js';
import { findProgram } from './find-program.js';
import { readText } from './read-text.js';

const LABEL_FILE = 'build-label.txt';
const TAIL_BYTES = 1024 * 1024;
const MAX_LABEL_BYTES = 4096;
const DEFLATED = 8;

export interface BazelVersion {
  readonly label: string;
  readonly source: string;
}

/** Bazel's binary ends in a zip archive that holds its version. Running `bazel` instead could download one. */
async function readLabel(program: string): Promise<string | undefined> {
  const file = await open(program).catch(() => undefined);
  if (!file) return undefined;
  const readAt = async (position: number, length: number): Promise<Buffer> =>
    (await file.read(Buffer.alloc(length), 0, length, position)).buffer;
  try {
    const tail = await readAt(Math.max((await file.stat()).size - TAIL_BYTES, 0), TAIL_BYTES);
    // The offsets are those of the zip format's central and local headers.
    const entry = tail.subarray(tail.lastIndexOf(LABEL_FILE) - 46);
    if (entry.toString('latin1', 0, 4) !== 'PK\x01\x02') return undefined;
    const local = await readAt(entry.readUInt32LE(42), MAX_LABEL_BYTES);
    if (local.toString('latin1', 0, 4) !== 'PK\x03\x04') return undefined;
    const start = 30 + local.readUInt16LE(26) + local.readUInt16LE(28);
    const data = local.subarray(start, start + entry.readUInt32LE(20));
    return (entry.readUInt16LE(10) === DEFLATED ? inflateRawSync(data) : data).toString().trim();
  } finally {
    await file.close();
  }
}

async function labelled(program: string | undefined): Promise<BazelVersion | undefined> {
  const label = program && (await readLabel(program));
  return program && label ? { label, source: program } : undefined;
}

/** In the order that Bazelisk looks. */
async function pinned(workspace: string): Promise<BazelVersion | undefined> {
  const { USE_BAZEL_VERSION: fromEnvironment } = process.env;
  if (fromEnvironment) return { label: fromEnvironment, source: 'USE_BAZEL_VERSION' };
  const inRc = /^\s*USE_BAZEL_VERSION\s*=\s*(\S+)/m;
  const places: [string, RegExp][] = [
    [join(workspace, '.bazeliskrc'), inRc],
    [join(findLocations(process.env).home, '.bazeliskrc'), inRc],
    [join(workspace, '.bazelversion'), /^\s*(\S+)/],
  ];
  for (const [source, pattern] of places) {
    const label = pattern.exec((await readText(source)) ?? '')?.[1];
    if (label) return { label, source };
  }
  return undefined;
}

/** A plain Bazel on PATH runs whatever is pinned; Bazelisk and the packages' wrappers obey the pin. */
export async function findBazelVersion(workspace: string): Promise<BazelVersion | undefined> {
  const program = await findProgram('bazel');
  return (
    (await labelled(program)) ??
    (await pinned(workspace)) ??
    (await labelled(program && join(dirname(program), 'bazel-real')))
  );
}

/** Negative if the label names an earlier version. NaN if it does not tell, as `latest` and `7.x` may not. */
export function compareVersion(label: string, major: number, minor: number): number {
  const [, ownMajor, ownMinor] = /^(?:[\w-]+\/)?(\d+)\.(\d+)?/.exec(label) ?? [];
  return Number(ownMajor) === major ? Number(ownMinor) - minor : Number(ownMajor) - major;
}

/** The Output Service came in 7.2. A label that does not tell is given the benefit of the doubt. */
export function lacksOutputService({ label }: BazelVersion): boolean {
  return compareVersion(label, 7, 2) < 0;
}
