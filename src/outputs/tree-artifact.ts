import { invalidArgument, quote, resourceExhausted } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { type Directory, checkStructureSize, parseDirectory } from '../reapi/directory.js';
import type { outputServiceRev2 } from '../reapi/messages.js';
import { Tree } from '../reapi/tree.js';
import { MAX_NAME_BYTES } from '../vfs/byte-string.js';
import { MAX_PATH_BYTES } from './artifact-path.js';
import type { Build } from './build.js';

/** Folders can be shared, so a small message can describe any number of files. */
const MAX_TREE_ENTRIES = 4_000_000;
const MAX_DEPTH = MAX_PATH_BYTES / 2;
const LOADS_AT_ONCE = 64;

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
    const read = (digest: Digest): Promise<Buffer> => readMessage(build, digest, call);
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
    const queue = [root];
    const queued = new Set([root.key]);
    let entries = 0;
    const load = async (digest: Digest): Promise<void> => {
      const folder = tree?.directory(digest) ?? parseDirectory(build.fn, await read(digest));
      checkCount((entries += folder.entries.length));
      folders.set(digest.key, folder);
      for (const entry of folder.entries) {
        if (Buffer.byteLength(entry.name) > MAX_NAME_BYTES)
          throw invalidArgument(`the name ${quote(entry.name)} is too long`);
        if (entry.kind === 'symlink' && Buffer.byteLength(entry.target) >= MAX_PATH_BYTES) {
          throw invalidArgument(`the target of the symlink ${quote(entry.name)} is too long`);
        }
        if (entry.kind !== 'directory' || queued.has(entry.digest.key)) continue;
        queued.add(entry.digest.key);
        queue.push(entry.digest);
      }
    };
    while (queue.length > 0) await Promise.all(queue.splice(-LOADS_AT_ONCE).map(load));

    const artifact = new TreeArtifact(root, folders);
    artifact.count(root, 0, new Map());
    return artifact;
  }

  folder(digest: Digest): Directory {
    const folder = this.folders.get(digest.key);
    if (!folder) throw invalidArgument(`a Tree lacks its child ${digest.toString()}`);
    return folder;
  }

  private count(digest: Digest, depth: number, counted: Map<string, number>): number {
    if (depth > MAX_DEPTH) throw resourceExhausted(`the tree is over ${MAX_DEPTH} folders deep`);
    let count = counted.get(digest.key);
    if (count !== undefined) return count;
    count = 0;
    for (const entry of this.folder(digest).entries) {
      checkCount(
        (count += 1 + (entry.kind === 'directory' ? this.count(entry.digest, depth + 1, counted) : 0)),
      );
    }
    counted.set(digest.key, count);
    return count;
  }
}

function checkCount(entries: number): void {
  if (entries > MAX_TREE_ENTRIES) throw resourceExhausted(`the tree has over ${MAX_TREE_ENTRIES} entries`);
}

async function readMessage(build: Build, digest: Digest, call: Call): Promise<Buffer> {
  checkStructureSize(digest, 'the tree');
  const chunks: Uint8Array[] = [];
  for await (const chunk of build.route.blobs.read(digest, { offset: 0 }, call)) chunks.push(chunk);
  return Buffer.concat(chunks);
}
