import type { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { checkStructureSize } from '../../reapi/directory.js';
import type { re } from '../../reapi/messages.js';
import { ByteStream } from '../../reapi/methods.js';
import { formatReadName } from '../../reapi/resource-name.js';
import { Tree } from '../../reapi/tree.js';
import type { DaemonClient } from '../daemon-client.js';

/** A result without what differs between equal runs: times, the worker, and the order inside a Tree. */
export interface ResultSummary {
  readonly exitCode: number;
  readonly stdout: string;
  readonly stderr: string;
  /** What is at each path, as in `file HASH/SIZE`. */
  readonly outputs: Readonly<Record<string, string>>;
}

export interface Difference {
  /** Null for the exit code. */
  readonly path: string | null;
  /** One for each result. */
  readonly values: readonly string[];
}

export async function* readBlob(
  daemon: DaemonClient,
  instance: string,
  digest: Digest,
): AsyncIterable<Uint8Array> {
  const resourceName = formatReadName({ instance, compressor: 'identity', digest });
  for await (const { data } of daemon.stream(ByteStream.read, { resourceName })) yield data;
}

export async function summarize(
  daemon: DaemonClient,
  instance: string,
  fn: DigestFunction,
  result: re.IActionResult,
): Promise<ResultSummary> {
  const named = (digest: re.IDigest | null | undefined): string => Digest.fromMessage(fn, digest).toString();
  const printed = (name: 'stdout' | 'stderr'): string =>
    result[`${name}Digest`]?.hash
      ? named(result[`${name}Digest`])
      : Digest.of(fn, result[`${name}Raw`] ?? new Uint8Array()).toString();
  async function rootOf({ rootDirectoryDigest, treeDigest }: re.IOutputDirectory): Promise<string> {
    if (rootDirectoryDigest) return named(rootDirectoryDigest);
    const digest = Digest.fromMessage(fn, treeDigest);
    checkStructureSize(digest, 'Tree');
    const chunks: Uint8Array[] = [];
    for await (const chunk of readBlob(daemon, instance, digest)) chunks.push(chunk);
    return Tree.parse(fn, Buffer.concat(chunks)).rootDigest.toString();
  }

  const outputs = new Map<string, string>();
  for (const { path, digest, isExecutable } of result.outputFiles ?? []) {
    outputs.set(path ?? '', `${isExecutable ? 'executable' : 'file'} ${named(digest)}`);
  }
  for (const folder of result.outputDirectories ?? []) {
    const tree = folder.treeDigest ? `${TREE_NOTE}${named(folder.treeDigest)}` : '';
    outputs.set(folder.path ?? '', `directory ${await rootOf(folder)}${tree}`);
  }
  for (const list of [result.outputFileSymlinks, result.outputDirectorySymlinks, result.outputSymlinks]) {
    for (const { path, target } of list ?? []) outputs.set(path ?? '', `symlink to ${target}`);
  }
  return {
    exitCode: result.exitCode ?? 0,
    stdout: printed('stdout'),
    stderr: printed('stderr'),
    outputs: Object.fromEntries(outputs),
  };
}

const TREE_NOTE = ', in tree ';

/** Equal folders may come in different Trees. */
const identityOf = (value: string): string | undefined =>
  value.startsWith('directory ') ? value.split(TREE_NOTE)[0] : value;

export function differences(summaries: readonly ResultSummary[]): Difference[] {
  const paths = [...new Set(summaries.flatMap(({ outputs }) => Object.keys(outputs)))].sort();
  const all: Difference[] = [
    { path: null, values: summaries.map(({ exitCode }) => String(exitCode)) },
    ...paths.map((path) => ({
      path,
      values: summaries.map(({ outputs }) => (Object.hasOwn(outputs, path) && outputs[path]) || 'missing'),
    })),
  ];
  return all.filter(({ values }) => new Set(values.map(identityOf)).size > 1);
}
