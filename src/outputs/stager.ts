import { StatusError, quote } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import type { DirectoryEntry } from '../reapi/directory.js';
import { holds, type outputService, outputServiceRev2, toStatusMessage, unpack } from '../reapi/messages.js';
import { FileType, NodeId, isFolder } from '../vfs/attributes.js';
import { type ByteString, textToBytes } from '../vfs/byte-string.js';
import type { NewNode, WritableTree } from '../vfs/tree/writable-tree.js';
import { hashPath, parseStagingPath } from './artifact-path.js';
import { type Build, contentOn } from './build.js';
import type { ReadHistory } from './read-history.js';
import { TreeArtifact } from './tree-artifact.js';

type Artifact = outputService.StageArtifactsRequest.IArtifact;
type Response = outputService.StageArtifactsResponse.IResponse;

const ENTRIES_PER_CHANGE = 512;
const STAGED: Response = { status: {} };

/** Bazel does not say which outputs are programs. It gives all of them this mode. */
const OUTPUT_MODE = FileType.FILE | 0o555;

interface StagedFile {
  readonly names: readonly ByteString[];
  readonly digest: Digest;
}

/** Puts lazy files and trees into an output path, in place of whatever stood there or in their way. */
export class Stager {
  constructor(
    private readonly tree: WritableTree,
    private readonly build: Build,
    private readonly history?: ReadHistory,
  ) {}

  /** A bad artifact fails alone. A failure of the file tree itself fails the call. */
  async stage(artifacts: readonly Artifact[], call: Call): Promise<Response[]> {
    const responses: Response[] = [];
    let files: StagedFile[] = [];
    const flush = async (): Promise<void> => {
      const batch = files;
      files = [];
      if (batch.length > 0) await this.stageFiles(batch);
    };

    for (const { path, locator } of artifacts) {
      let tree: [readonly ByteString[], TreeArtifact] | undefined;
      try {
        const names = parseStagingPath(path ?? '');
        if (holds(outputServiceRev2.TreeArtifactLocator, locator)) {
          tree = [
            names,
            await TreeArtifact.load(unpack(outputServiceRev2.TreeArtifactLocator, locator), this.build, call),
          ];
        } else {
          const { digest } = unpack(outputServiceRev2.FileArtifactLocator, locator);
          files.push({ names, digest: Digest.fromMessage(this.build.fn, digest) });
        }
        responses.push(STAGED);
      } catch (error) {
        responses.push({
          status: toStatusMessage(StatusError.from(error).during(`staging ${quote(path ?? '')}`)),
        });
      }
      if (!tree && files.length < ENTRIES_PER_CHANGE) continue;
      await flush();
      if (tree) await this.stageTree(...tree, call);
      await this.tree.rows.makeRoom();
      call.signal.throwIfAborted();
    }
    await flush();
    return responses;
  }

  /** The output path's own folder, which is made if someone has removed it. Call it inside a change. */
  ensureRoot(): number {
    return this.ensureFolder(NodeId.OUTPUTS, textToBytes(this.build.record.id));
  }

  private stageFiles(files: readonly StagedFile[]): Promise<void> {
    return this.tree.changeBehindKernel(() => {
      // The folders of the file before, which the next mostly shares.
      const folders = [this.ensureRoot()];
      let before: readonly ByteString[] = [];
      for (const { names, digest } of files) {
        let shared = 0;
        while (shared < names.length - 1 && shared < before.length - 1 && names[shared] === before[shared])
          shared++;
        folders.length = shared + 1;
        this.replace(this.descend(folders, names), names, this.fileNode(names, digest, OUTPUT_MODE));
        before = names;
      }
    });
  }

  private async stageTree(names: readonly ByteString[], artifact: TreeArtifact, call: Call): Promise<void> {
    const steps = this.treeSteps(names, artifact);
    const takeSome = (): boolean => {
      for (let count = 0; count < ENTRIES_PER_CHANGE; count++) {
        if (steps.next().done) return false;
      }
      return true;
    };
    while (await this.tree.changeBehindKernel(takeSome)) {
      await this.tree.rows.makeRoom();
      call.signal.throwIfAborted();
    }
  }

  /** Makes one entry at each step. */
  private *treeSteps(rootNames: readonly ByteString[], artifact: TreeArtifact): Generator<void> {
    const rootId = this.replace(this.descend([this.ensureRoot()], rootNames), rootNames, this.folderNode());
    const pending = [{ id: rootId, names: rootNames, digest: artifact.root }];
    for (let folder = pending.pop(); folder; folder = pending.pop()) {
      for (const entry of artifact.folder(folder.digest).entries) {
        const names = [...folder.names, textToBytes(entry.name)];
        const id = this.replace(folder.id, names, this.nodeOf(entry, names));
        if (entry.kind === 'directory') pending.push({ id, names, digest: entry.digest });
        yield;
      }
    }
  }

  /** Extends `folders`, the ids from the root down, to the parent of `names`, and returns that. */
  private descend(folders: number[], names: readonly ByteString[]): number {
    let parent = folders.at(-1) ?? this.ensureRoot();
    for (const name of names.slice(folders.length - 1, -1))
      folders.push((parent = this.ensureFolder(parent, name)));
    return parent;
  }

  private ensureFolder(parent: number, name: ByteString): number {
    const found = this.tree.lookup(parent, name);
    return found && isFolder(found) ? found.id : this.replace(parent, [name], this.folderNode());
  }

  /** The new node has a new id, so the kernel cannot mistake it for the old, whose readers keep their bytes. */
  private replace(parent: number, names: readonly ByteString[], node: NewNode): number {
    const name = names.at(-1) ?? '';
    this.tree.remove(parent, name);
    return this.tree.create(parent, name, node).id;
  }

  private nodeOf(entry: DirectoryEntry, names: readonly ByteString[]): NewNode {
    if (entry.kind === 'directory') return this.folderNode();
    if (entry.kind === 'file')
      return this.fileNode(names, entry.digest, entry.isExecutable ? OUTPUT_MODE : FileType.FILE | 0o444);
    const content = { kind: 'symlink', target: textToBytes(entry.target) } as const;
    return { mode: FileType.SYMLINK | 0o777, owner: this.tree.owner, content };
  }

  private fileNode(names: readonly ByteString[], digest: Digest, mode: number): NewNode {
    const content = contentOn(this.build.route, digest);
    const buildPathHash = hashPath(names);
    this.history?.staged(this.build.record.id, buildPathHash, content);
    return { mode, owner: this.tree.owner, content, buildPathHash };
  }

  private folderNode(): NewNode {
    return { mode: FileType.FOLDER | 0o755, owner: this.tree.owner };
  }
}
