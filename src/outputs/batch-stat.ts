import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { isFile, isFolder } from '../vfs/attributes.js';
import { toMs } from '../vfs/file-clock.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import { hashPath, splitArtifactPath } from './artifact-path.js';
import type { Build } from './build.js';
import { PathResolver, type Resolution } from './path-resolver.js';
import { encodeEntry, encodeStatResponses } from './stat-responses.js';

const PATHS_PER_TURN = 512;

const ABSENT = encodeEntry({});
/** On these two, Bazel looks at the mount for itself. */
const NO_TYPE = encodeEntry({ stat: {} });
const FILE_WITHOUT_DIGEST = encodeEntry({ stat: { file: {} } });
const FOLDER = encodeEntry({ stat: { directory: {} } });

/**
 * A running Bazel crashes when a `stat` from us shows that an output has changed, since it then asks for a time
 * that the protocol cannot carry. So whatever may have changed behind its back gets an answer that sends it to
 * the mount. Gives the encoded response, in parts.
 */
export async function batchStat(
  tree: WritableTree,
  build: Build,
  paths: readonly string[],
  call: Call,
): Promise<Buffer[]> {
  const parts: Buffer[] = [];
  for (let start = 0; start < paths.length; start += PATHS_PER_TURN) {
    if (start > 0) await new Promise(setImmediate);
    call.signal.throwIfAborted();
    const resolver = new PathResolver(tree, build.record);
    const some = paths.slice(start, start + PATHS_PER_TURN);
    parts.push(
      encodeStatResponses(some.map((path) => statOf(resolver.resolve(splitArtifactPath(path)), build))),
    );
  }
  return parts;
}

function statOf(resolution: Resolution, build: Build): Buffer | Digest {
  if (resolution.kind !== 'found') return resolution.kind === 'absent' ? ABSENT : NO_TYPE;
  const { inode, names, arrivedBetweenBuilds } = resolution;
  // A folder that arrived between builds may stand where Bazel remembers a file.
  if (isFolder(inode)) return arrivedBetweenBuilds ? NO_TYPE : FOLDER;
  // Symlinks too: what one points to, such as a source file, changes without our knowing.
  if (!isFile(inode)) return NO_TYPE;

  const { content } = inode;
  const digest = content.kind === 'blob' || content.kind === 'pool' ? content.digest : undefined;
  // A file that was moved or linked here between builds has a digest, but not the one that Bazel remembers.
  // Nor has an older output that was put back at its own path.
  const isBazelsOwn =
    inode.buildPathHash === hashPath(names) || toMs(inode.ctime) > build.record.startedAtMs + 1;
  if (digest?.fn !== build.fn || !isBazelsOwn || arrivedBetweenBuilds) return FILE_WITHOUT_DIGEST;
  return digest;
}
