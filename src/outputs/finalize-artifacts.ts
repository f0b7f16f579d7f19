import type { Log } from '../base/log.js';
import { StatusError } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { holds, type outputService, outputServiceRev2, unpack } from '../reapi/messages.js';
import { isFile } from '../vfs/attributes.js';
import type { ByteString } from '../vfs/byte-string.js';
import type { Inode } from '../vfs/tree/inode.js';
import type { Vfs } from '../vfs/vfs.js';
import { hashPath, splitArtifactPath } from './artifact-path.js';
import type { Build } from './build.js';
import { PathResolver } from './path-resolver.js';

/** Enough for their commits to be shared. */
const FILES_AT_ONCE = 32;

interface Finalized {
  readonly path: readonly ByteString[];
  /** What Bazel takes the file to be. */
  readonly expected: Digest | undefined;
}

/** Hashes the outputs that were written here and moves them into the store. A file that resists stays as it is. */
export async function finalizeArtifacts(
  { tree, contents }: Vfs,
  build: Build,
  artifacts: readonly outputService.FinalizeArtifactsRequest.IArtifact[],
  call: Call,
  log: Log,
): Promise<void> {
  const all = artifacts.map(({ path, locator }): Finalized => {
    const isFileLocator = holds(outputServiceRev2.FileArtifactLocator, locator);
    const message = isFileLocator ? unpack(outputServiceRev2.FileArtifactLocator, locator).digest : undefined;
    return {
      path: splitArtifactPath(path ?? ''),
      expected: message ? Digest.fromMessage(build.fn, message) : undefined,
    };
  });

  async function finalize(
    found: Inode,
    names: readonly ByteString[],
    expected: Digest | undefined,
  ): Promise<void> {
    try {
      if (found.content.kind !== 'blob')
        await contents.finalize(found.id, build.fn, build.route, call.signal);
      const inode = tree.rows.peekInode(found.id);
      if (!inode || !('digest' in inode.content)) return;
      // A file that has changed since Bazel hashed it must not show Bazel its digest.
      const buildPathHash = !expected || expected.equals(inode.content.digest) ? hashPath(names) : 0;
      if (inode.buildPathHash !== buildPathHash) tree.save({ ...inode, buildPathHash });
    } catch (cause) {
      call.signal.throwIfAborted();
      log.warn(
        { path: tree.pathOf(found.id), cause: StatusError.from(cause).message },
        'cannot finalize an output',
      );
    }
  }

  for (let start = 0; start < all.length; start += FILES_AT_ONCE) {
    if (start > 0) await tree.rows.makeRoom();
    const resolver = new PathResolver(tree, build.record);
    const files = all.slice(start, start + FILES_AT_ONCE).flatMap(({ path, expected }) => {
      const resolution = resolver.resolve(path);
      return resolution.kind === 'found' && isFile(resolution.inode) ? [{ ...resolution, expected }] : [];
    });
    await Promise.all(files.map(({ inode, names, expected }) => finalize(inode, names, expected)));
  }
}
