import { posix } from 'node:path';
import protobufjs from 'protobufjs/minimal.js';
import { StatusError, failedPrecondition, quote, resourceExhausted } from '../base/status-error.js';
import { outputPathsOf } from '../reapi/command-script.js';
import { Digest } from '../reapi/digest.js';
import { MAX_STRUCTURE_BYTES } from '../reapi/directory.js';
import { encode, re } from '../reapi/messages.js';
import { FileType, ModeBit } from '../vfs/attributes.js';
import { type ActionRoot, type RootNode, resolveInRoot, typeOf } from './action-root.js';
import type { OutputSink } from './output-sink.js';

export const NODE_PROPERTIES = ['mtime', 'unix_mode'];

/** Enough for their commits to be shared. */
const FILES_AT_ONCE = 32;
const TREE_ROOT_TAG = 0x0a;
const TREE_CHILD_TAG = 0x12;
const Format = re.Command.OutputDirectoryFormat;

type Field = 'Files' | 'Directories' | 'Symlinks' | 'FileSymlinks' | 'DirectorySymlinks';
type Outputs = { [Key in `output${Field}`]: NonNullable<re.IActionResult[Key]> };

/** The distinct Directory messages of one output, children first. */
interface Folders {
  readonly byKey: Map<string, Buffer>;
  sizeBytes: number;
}

/** Stores the outputs that an action has made, and describes them. One that it has not made is left out. */
export class OutputCollector {
  readonly outputs: Outputs = {
    outputFiles: [],
    outputDirectories: [],
    outputSymlinks: [],
    outputFileSymlinks: [],
    outputDirectorySymlinks: [],
  };

  constructor(
    private readonly root: ActionRoot,
    private readonly command: re.ICommand,
    private readonly sink: OutputSink,
  ) {}

  async collect(): Promise<void> {
    const files: [string, RootNode][] = [];
    const { command } = this;
    const oldFiles = command.outputPaths?.length ? undefined : new Set(command.outputFiles);
    for (const path of new Set(outputPathsOf(command))) {
      await about(path, async () => {
        const fullPath = posix.join(command.workingDirectory ?? '', path);
        const node = await resolveInRoot(this.root, fullPath, 'find');
        if (!node) return;
        const wantsFile = oldFiles?.has(path);
        const type = typeOf(node);
        if (type === FileType.SYMLINK) return this.addSymlink(path, fullPath, node, wantsFile);
        if (type === FileType.FILE && wantsFile !== false) return void files.push([path, node]);
        if (type === FileType.FOLDER && wantsFile !== true) return this.addFolder(path, node);
        const wanted = wantsFile === undefined ? 'file, folder or symlink' : wantsFile ? 'file' : 'folder';
        throw failedPrecondition(`it is not a ${wanted}`);
      });
    }
    this.outputs.outputFiles = await inGroups(files, ([path, node]) =>
      about(path, async () => ({ path, ...(await this.file(node)) })),
    );
  }

  private async addSymlink(
    path: string,
    fullPath: string,
    node: RootNode,
    wantsFile?: boolean,
  ): Promise<void> {
    const { outputs } = this;
    const symlink = { path, target: await node.target(), nodeProperties: this.properties(node) };
    // Where it leaves the root, we cannot tell what it leads to.
    const end = await resolveInRoot(this.root, fullPath, 'follow').catch(() => undefined);
    const isFile = end ? typeOf(end) !== FileType.FOLDER : (wantsFile ?? true);
    if (wantsFile === undefined) outputs.outputSymlinks.push(symlink);
    else if (wantsFile !== isFile)
      throw failedPrecondition(`it does not lead to a ${wantsFile ? 'file' : 'folder'}`);
    // Clients of version 2.0 read only these.
    (isFile ? outputs.outputFileSymlinks : outputs.outputDirectorySymlinks).push(symlink);
  }

  private async addFolder(path: string, node: RootNode): Promise<void> {
    const { sink } = this;
    const folders: Folders = { byKey: new Map(), sizeBytes: 0 };
    const rootDigest = await this.folder(node, folders);
    const parentsFirst = [...folders.byKey.values()].reverse();
    const format = this.command.outputDirectoryFormat;
    const output: re.IOutputDirectory = { path };
    if (format === Format.DIRECTORY_ONLY || format === Format.TREE_AND_DIRECTORY) {
      await inGroups(parentsFirst, (bytes) => sink.putBytes(bytes));
      output.rootDirectoryDigest = rootDigest.toMessage();
    }
    if (format !== Format.DIRECTORY_ONLY) {
      const tree = protobufjs.Writer.create();
      parentsFirst.forEach((bytes, index) =>
        tree.uint32(index === 0 ? TREE_ROOT_TAG : TREE_CHILD_TAG).bytes(bytes),
      );
      output.treeDigest = (await sink.putBytes(tree.finish())).toMessage();
      output.isTopologicallySorted = true;
    }
    this.outputs.outputDirectories.push(output);
  }

  private async folder(folder: RootNode, folders: Folders): Promise<Digest> {
    const names = (await folder.names()).map((name) => Buffer.from(name)).sort((a, b) => a.compare(b));
    const fileNodes: [string, RootNode][] = [];
    const directories: re.IDirectoryNode[] = [];
    const symlinks: re.ISymlinkNode[] = [];
    for (const name of names.map(String)) {
      this.sink.call.signal.throwIfAborted();
      const node = await folder.child(name);
      if (!node) continue;
      const type = typeOf(node);
      if (type === FileType.FILE) fileNodes.push([name, node]);
      else if (type === FileType.FOLDER)
        directories.push({ name, digest: (await this.folder(node, folders)).toMessage() });
      else if (type === FileType.SYMLINK)
        symlinks.push({ name, target: await node.target(), nodeProperties: this.properties(node) });
      else throw failedPrecondition(`${quote(name)} in it is not a file, folder or symlink`);
    }
    const files = await inGroups(fileNodes, async ([name, node]) => ({ name, ...(await this.file(node)) }));
    const bytes = encode(re.Directory, {
      files,
      directories,
      symlinks,
      nodeProperties: this.properties(folder),
    });
    const digest = Digest.of(this.sink.fn, bytes);
    if (folders.byKey.has(digest.key)) return digest;
    folders.byKey.set(digest.key, bytes);
    folders.sizeBytes += bytes.length;
    if (folders.sizeBytes > MAX_STRUCTURE_BYTES)
      throw resourceExhausted(`its Tree is over ${MAX_STRUCTURE_BYTES} bytes`);
    return digest;
  }

  /** Defaults are left out, as the canonical encoding has it. */
  private async file(node: RootNode): Promise<Omit<re.IFileNode, 'name'>> {
    const { hash, sizeBytes } = await node.store(this.sink);
    return {
      digest: { hash, sizeBytes: sizeBytes || undefined },
      isExecutable: (node.mode & 0o100) !== 0 || undefined,
      nodeProperties: this.properties(node),
    };
  }

  private properties({ mtime, mode }: RootNode): re.INodeProperties | undefined {
    const wanted = this.command.outputNodeProperties;
    if (!wanted?.length) return undefined;
    return {
      mtime: wanted.includes('mtime') ? mtime : undefined,
      unixMode: wanted.includes('unix_mode') ? { value: mode & ModeBit.PERMISSIONS } : undefined,
    };
  }
}

async function about<T>(path: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    throw StatusError.from(cause).during(`collecting the output ${quote(path)}`);
  }
}

async function inGroups<Item, T>(items: readonly Item[], work: (item: Item) => Promise<T>): Promise<T[]> {
  const results: T[] = [];
  for (let start = 0; start < items.length; start += FILES_AT_ONCE) {
    results.push(...(await Promise.all(items.slice(start, start + FILES_AT_ONCE).map(work))));
  }
  return results;
}
