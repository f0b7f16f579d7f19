import type { admin, re } from '../../reapi/messages.js';
import { outputSymlinksOf } from '../../reapi/output-symlinks.js';
import { MAX_OUTPUTS, MAX_TEXT_LENGTH, clip } from './history-limits.js';

type Output = admin.ActionRun.IOutput;

/** The longest hash is SHA-512's. A cluster's result may hold any text in its place. */
const MAX_HASH_LENGTH = 128;

export function plainDigest(digest: re.IDigest | null | undefined): re.IDigest | undefined {
  if (!digest?.hash || digest.hash.length > MAX_HASH_LENGTH) return undefined;
  return { hash: digest.hash, sizeBytes: Math.max(digest.sizeBytes ?? 0, 0) };
}

/** Sets what a run keeps of its result's outputs. If that is all of them, `finishOutputs` does the rest later. */
export function noteOutputs(run: admin.IActionRun, result: re.IActionResult): void {
  const outputs = outputsOf(result);
  let outputBytes = 0;
  let isWhole = outputs.length <= MAX_OUTPUTS;
  for (const { path, digest, symlinkTarget } of outputs) {
    outputBytes += digest?.sizeBytes ?? 0;
    isWhole &&= (path?.length ?? 0) <= MAX_TEXT_LENGTH && (symlinkTarget?.length ?? 0) <= MAX_TEXT_LENGTH;
  }
  run.outputCount = outputs.length;
  run.outputBytes = Math.min(outputBytes, Number.MAX_SAFE_INTEGER);
  run.outputs = isWhole ? outputs : firstByPath(outputs).map(clipped);
  if (!isWhole) run.outputsFingerprint = fingerprint(outputs);
}

/** For a run that has a result. It is left to readers, who are few, to spare the calls, which are many. */
export function finishOutputs(run: admin.ActionRun): void {
  if (run.outputsFingerprint.length > 0) return;
  run.outputsFingerprint = fingerprint(run.outputs);
  run.outputs = firstByPath(run.outputs);
}

function outputsOf(result: re.IActionResult): Output[] {
  const outputs: Output[] = [];
  for (const { path, digest, isExecutable } of result.outputFiles ?? [])
    outputs.push({ path, digest: plainDigest(digest), isExecutable });
  for (const { path, treeDigest, rootDirectoryDigest } of result.outputDirectories ?? [])
    outputs.push({
      path,
      digest: plainDigest(treeDigest ?? rootDirectoryDigest),
      isDirectory: true,
      ...(!treeDigest && { hasNoTree: true }),
    });
  for (const { path, target } of outputSymlinksOf(result)) outputs.push({ path, symlinkTarget: target });
  return outputs;
}

function clipped(output: Output): Output {
  return { ...output, path: clip(output.path), symlinkTarget: clip(output.symlinkTarget) };
}

/** In one pass, since a result may have 100,000 outputs. */
function firstByPath(outputs: readonly Output[]): Output[] {
  const first: Output[] = [];
  for (const output of outputs) {
    let at = first.length;
    while (at > 0 && (output.path ?? '') < (first[at - 1]?.path ?? '')) at--;
    if (at === MAX_OUTPUTS) continue;
    first.splice(at, 0, output);
    if (first.length > MAX_OUTPUTS) first.pop();
  }
  return first;
}

/** A sum of 64-bit hashes, so that order does not matter. It is stored, and only ever compared for a report. */
function fingerprint(outputs: readonly Output[]): Buffer {
  let highSum = 0;
  let lowSum = 0;
  for (const { path, digest, symlinkTarget, isDirectory, isExecutable } of outputs) {
    let high = isDirectory ? 1 : 2;
    let low = isExecutable ? 3 : 4;
    for (const text of [path ?? '', digest?.hash ?? '', symlinkTarget ?? '']) {
      for (let index = 0; index <= text.length; index++) {
        const code = index < text.length ? text.charCodeAt(index) : -1;
        high = Math.imul(high ^ code, 0x9e3779b1);
        high ^= high >>> 15;
        low = Math.imul(low ^ code, 0x85ebca77);
        low ^= low >>> 13;
      }
    }
    highSum = (highSum + high) | 0;
    lowSum = (lowSum + low) | 0;
  }
  const bytes = Buffer.alloc(8);
  bytes.writeInt32BE(highSum, 0);
  bytes.writeInt32BE(lowSum, 4);
  return bytes;
}
