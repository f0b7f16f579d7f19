import type { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';

/** The blobs that an action result names directly. Trees and root directories name more. */
export interface NamedBlobs {
  readonly files: Digest[];
  readonly trees: Digest[];
  readonly directories: Digest[];
}

/** A malformed digest is INVALID_ARGUMENT. */
export function namedBlobs(fn: DigestFunction, result: re.IActionResult): NamedBlobs {
  const required = (message: re.IDigest | null | undefined): Digest => Digest.fromMessage(fn, message);
  // Some clients send an empty message for a digest that they do not have.
  const optional = (message: re.IDigest | null | undefined): Digest[] =>
    message?.hash || message?.sizeBytes ? [required(message)] : [];
  const outputs = (result.outputFiles ?? []).map((file) => required(file.digest));
  const folders = result.outputDirectories ?? [];
  return {
    files: [...outputs, ...optional(result.stdoutDigest), ...optional(result.stderrDigest)],
    trees: folders.flatMap((folder) =>
      folder.rootDirectoryDigest ? optional(folder.treeDigest) : [required(folder.treeDigest)],
    ),
    directories: folders.flatMap((folder) => optional(folder.rootDirectoryDigest)),
  };
}
