import type { Call } from '../../reapi/call.js';
import { Digest } from '../../reapi/digest.js';
import { type admin, asBuffer, decode, re } from '../../reapi/messages.js';
import { outputSymlinksOf } from '../../reapi/output-symlinks.js';
import { maskArguments, maskValue } from '../mask-secrets.js';
import type { BlobRef } from './blob-ref.js';
import type { BlobSource } from './blob-source.js';
import { hasFailed, hasResult } from './runs.js';

export type Setting = readonly [name: string, value: string];

/** An Action with its Command. What looks like a secret is masked. */
export interface Definition {
  readonly inputRoot: Digest;
  readonly arguments: readonly string[];
  readonly workingDirectory: string;
  readonly environment: readonly Setting[];
  readonly platform: readonly Setting[];
}

/** A log is a blob, or came within its result. */
export type LogSource = Digest | Buffer;

/** A folder's digest is a Tree's, unless the result names only its root Directory. */
export type Output = admin.ActionRun.IOutput;

export interface Result {
  readonly exitCode: number;
  readonly outputs: readonly Output[];
  /** More than `outputs` has, if only the history knows the result. */
  readonly outputCount: number;
  readonly stdout: LogSource | undefined;
  readonly stderr: LogSource | undefined;
  readonly worker?: string;
}

function masked({ name, value }: re.Platform.IProperty): Setting {
  return [name ?? '', maskValue(name ?? '', value ?? '')];
}

export async function readDefinition(source: BlobSource, blob: BlobRef, call: Call): Promise<Definition> {
  const { fn } = blob.digest;
  const action = decode(re.Action, await source.message(blob, call));
  const commandBlob = { ...blob, digest: Digest.fromMessage(fn, action.commandDigest) };
  const command = decode(re.Command, await source.message(commandBlob, call));
  return {
    inputRoot: Digest.fromMessage(fn, action.inputRootDigest),
    arguments: maskArguments(command.arguments),
    workingDirectory: command.workingDirectory,
    environment: command.environmentVariables.map(masked),
    platform: ((action.platform ?? command.platform)?.properties ?? []).map(masked),
  };
}

function logOf(
  action: Digest,
  digest: re.IDigest | null | undefined,
  raw?: Uint8Array,
): LogSource | undefined {
  if (digest?.sizeBytes) return Digest.fromMessage(action.fn, digest);
  return raw?.length ? asBuffer(raw) : undefined;
}

function recordedResult(action: Digest, run: admin.ActionRun): Result {
  const { exitCode, outputs, outputCount } = run;
  return {
    exitCode,
    outputs,
    outputCount,
    stdout: logOf(action, run.stdout),
    stderr: logOf(action, run.stderr),
  };
}

function cachedResult(action: Digest, result: re.ActionResult): Result {
  const outputs = [
    ...result.outputFiles.map(({ path, digest }) => ({ path, digest })),
    ...result.outputDirectories.map(({ path, treeDigest, rootDirectoryDigest }) => ({
      path,
      digest: treeDigest ?? rootDirectoryDigest,
      isDirectory: true,
      hasNoTree: !treeDigest,
    })),
    ...outputSymlinksOf(result).map(({ path, target }) => ({ path, symlinkTarget: target })),
  ];
  return {
    exitCode: result.exitCode,
    outputs,
    outputCount: outputs.length,
    stdout: logOf(action, result.stdoutDigest, result.stdoutRaw),
    stderr: logOf(action, result.stderrDigest, result.stderrRaw),
    worker: result.executionMetadata?.worker ?? '',
  };
}

function agree(recorded: Result, cached: Result): boolean {
  const hashes = new Map(cached.outputs.map(({ path, digest }) => [path, digest?.hash]));
  const sameLog = (name: 'stdout' | 'stderr'): boolean => {
    const [log, other] = [recorded[name], cached[name]];
    return log instanceof Digest ? other instanceof Digest && log.equals(other) : !(other instanceof Digest);
  };
  return (
    recorded.exitCode === cached.exitCode &&
    recorded.outputCount === cached.outputCount &&
    recorded.outputs.every(({ path, digest }) => hashes.get(path) === digest?.hash) &&
    sameLog('stdout') &&
    sameLog('stderr')
  );
}

/**
 * The result of `run`, or without one what the action cache has now. The history keeps only a run's first
 * outputs and no inline log, so the action cache supplies the rest unless it has another result by now.
 */
export async function readResult(
  source: BlobSource,
  blob: BlobRef,
  run: admin.ActionRun | undefined,
  call: Call,
): Promise<Result | undefined> {
  const askCache = async (): Promise<Result | undefined> => {
    const result = await source.result(blob, call);
    return result && cachedResult(blob.digest, result);
  };
  if (!run) return askCache();
  if (!hasResult(run)) return undefined;
  const recorded = recordedResult(blob.digest, run);
  if (hasFailed(run)) return recorded;
  const cached = await askCache().catch(() => undefined);
  return cached && agree(recorded, cached) ? cached : recorded;
}
