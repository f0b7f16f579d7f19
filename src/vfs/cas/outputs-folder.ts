import { invalidArgument, quote } from '../../base/status-error.js';
import { Digest } from '../../reapi/digest.js';
import type { re } from '../../reapi/messages.js';
import { outputSymlinksOf } from '../../reapi/output-symlinks.js';
import type { BlobAddress } from '../blob-reader.js';
import { type ByteString, textToBytes } from '../byte-string.js';
import { type CasEntry, type CasFolder, type CasNode, fixedEntries, generatedFile } from './cas-node.js';
import { checkTarget, entryNode, isLegalName } from './entry-node.js';
import type { MessageFolders } from './message-folders.js';

const MAX_PATH_BYTES = 4095;

/** A folder that is only on the way to outputs. */
class ParentFolder implements CasFolder {
  readonly kind = 'folder';
  readonly children = new Map<ByteString, CasNode>();
  private entries: readonly CasEntry[] | undefined;

  lookup(name: ByteString): CasNode | undefined {
    return this.children.get(name);
  }

  list(): readonly CasEntry[] {
    return (this.entries ??= fixedEntries(this.children.keys(), (name) => this.lookup(name)));
  }
}

/** A result's outputs at their paths. A path that would leave the folder, or two that clash, is an error. */
export function outputsFolder(
  action: BlobAddress,
  result: re.ActionResult,
  folders: MessageFolders,
): CasFolder {
  const outputs = [...outputsOf(action, result, folders)].sort(([a], [b]) => a.length - b.length);
  const root = new ParentFolder();
  // The empty path names the whole working directory, which holds every other output.
  const whole = outputs.find(([path]) => path === '')?.[1];
  for (const [path, node] of outputs) {
    if (node !== whole || node.kind !== 'folder') place(root, path, node);
  }
  return whole?.kind === 'folder' ? whole : root;
}

/** Shorter paths must come first. */
function place(root: ParentFolder, path: string, node: CasNode): void {
  const bytes = textToBytes(path);
  const names = bytes.split('/');
  if (bytes.length > MAX_PATH_BYTES || !names.every(isLegalName)) {
    throw invalidArgument(`a result has an output with the illegal path ${quote(path)}`);
  }
  let folder = root;
  for (const [index, name] of names.entries()) {
    const isLast = index === names.length - 1;
    const taken = folder.children.get(name);
    if (taken && (isLast || taken.kind !== 'folder')) {
      throw invalidArgument(`a result's output ${quote(path)} clashes with another`);
    }
    const child = taken ?? (isLast ? node : new ParentFolder());
    folder.children.set(name, child);
    // An output may lie within an output directory, which then holds it already.
    if (!(child instanceof ParentFolder)) return;
    folder = child;
  }
}

function* outputsOf(
  { route, digest: { fn } }: BlobAddress,
  result: re.ActionResult,
  folders: MessageFolders,
): Generator<[path: string, node: CasNode]> {
  for (const file of result.outputFiles) {
    const name = file.path ?? '';
    const digest = Digest.fromMessage(fn, file.digest);
    const properties = file.nodeProperties ?? undefined;
    const node = entryNode(route, {
      kind: 'file',
      name,
      digest,
      isExecutable: !!file.isExecutable,
      properties,
    });
    const inlined = file.contents?.length && Digest.of(fn, file.contents).equals(digest) && file.contents;
    if (inlined && node.kind === 'file')
      yield [name, { ...generatedFile(inlined, node.permissions), mtime: node.mtime }];
    else yield [name, node];
  }
  for (const { path, treeDigest, rootDirectoryDigest } of result.outputDirectories) {
    const address = { route, digest: Digest.fromMessage(fn, treeDigest ?? rootDirectoryDigest) };
    yield [path ?? '', treeDigest ? folders.tree(address) : folders.directory(address)];
  }
  for (const link of outputSymlinksOf(result)) {
    const [name, target] = [link.path ?? '', link.target ?? ''];
    checkTarget(name, target);
    yield [
      name,
      entryNode(route, { kind: 'symlink', name, target, properties: link.nodeProperties ?? undefined }),
    ];
  }
}
