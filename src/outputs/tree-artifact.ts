import { invalidArgument, quote } from '../base/status-error.js';
import { gather } from '../cache/blob-chunks.js';
import { WHOLE_BLOB } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { type Directory, checkStructureSize, parseDirectory } from '../reapi/directory.js';
import type { outputServiceRev2 } from '../reapi/messages.js';
import { Tree } from '../reapi/tree.js';
import { MAX_PATH_BYTES, checkTreeSize } from '../reapi/tree-size.js';
import { MAX_NAME_BYTES } from '../vfs/byte-string.js';
import type { Build } from './build.js';

/** A folder to stage, loaded and checked to the last child before anything is replaced by it. */
export class TreeArtifact {
  private constructor(
    readonly root: Digest,
    private readonly folders: ReadonlyMap<string, Directory>,
  ) {}

  static async load(
    locator: outputServiceRev2.TreeArtifactLocator,
    build: Build,
    call: Call,
  ): Promise<TreeArtifact> {
    const read = (digest: Digest): Promise<Uint8Array> => readMessage(build, digest, call);
    const named = locator.rootDirectoryDigest && Digest.fromMessage(build.fn, locator.rootDirectoryDigest);
    const tree =
      named && !locator.treeDigest
        ? undefined
        : Tree.parse(build.fn, await read(Digest.fromMessage(build.fn, locator.treeDigest)));
    const root = tree?.rootDigest ?? Digest.fromMessage(build.fn, locator.rootDirectoryDigest);
    if (named && !named.equals(root)) {
      throw invalidArgument(`the Tree's root is ${root.toString()}, and not ${named.toString()}`);
    }

    const folders = new Map<string, Directory>();
    await checkTreeSize(root, async (digest) => {
      const folder = tree?.directory(digest) ?? parseDirectory(build.fn, await read(digest));
      folders.set(digest.key, folder);
      for (const entry of folder.entries) {
        if (Buffer.byteLength(entry.name) > MAX_NAME_BYTES)
          throw invalidArgument(`the name ${quote(entry.name)} is too long`);
        if (entry.kind === 'symlink' && Buffer.byteLength(entry.target) >= MAX_PATH_BYTES) {
          throw invalidArgument(`the target of the symlink ${quote(entry.name)} is too long`);
        }
      }
      return folder;
    });
    return new TreeArtifact(root, folders);
  }

  folder(digest: Digest): Directory {
    const folder = this.folders.get(digest.key);
    if (!folder) throw invalidArgument(`a Tree lacks its child ${digest.toString()}`);
    return folder;
  }
}

function readMessage(build: Build, digest: Digest, call: Call): Promise<Uint8Array> {
  checkStructureSize(digest, 'the tree');
  return gather(digest, build.route.blobs.read(digest, WHOLE_BLOB, call));
}
