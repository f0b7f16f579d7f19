import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { untilAborted } from '../base/clock.js';
import type { Route } from '../cache/route.js';
import type { Digest } from '../reapi/digest.js';
import { FileType, NodeId, type Timestamp, isFolder } from '../vfs/attributes.js';
import { textToBytes } from '../vfs/byte-string.js';
import type { Inode } from '../vfs/tree/inode.js';
import type { Vfs } from '../vfs/vfs.js';
import { type ActionRoot, type RootNode, nameToText } from './action-root.js';
import type { OutputSink } from './output-sink.js';

const ACTIONS = '.actions';
const FOLDER_MODE = FileType.FOLDER | 0o755;

/** Removes the roots that a daemon which was killed has left. */
export async function clearLazyRoots({ tree }: Vfs): Promise<void> {
  if (tree.lookup(NodeId.SCRATCH, ACTIONS))
    await tree.changeBehindKernel(() => tree.remove(NodeId.SCRATCH, ACTIONS));
}

/** An input root in the mount, which costs only what is used of it. */
export async function createLazyRoot(
  vfs: Vfs,
  mountPath: string,
  route: Route,
  digest: Digest,
  signal: AbortSignal,
): Promise<ActionRoot> {
  const { tree } = vfs;
  const { owner } = tree;
  const name = randomUUID();
  await tree.rows.makeRoom();
  const { id, parent } = await tree.changeBehindKernel(() => {
    const actions =
      tree.lookup(NodeId.SCRATCH, ACTIONS) ??
      tree.create(NodeId.SCRATCH, ACTIONS, { mode: FOLDER_MODE, owner });
    const content = { kind: 'directory', digest, route: route.key } as const;
    return tree.create(actions.id, name, { mode: FOLDER_MODE, owner, content });
  });
  const watch = vfs.waits.watch(id);
  return {
    path: join(mountPath, 'scratch', ACTIONS, name),
    get waitedMs() {
      return watch.waitedMs;
    },
    top: async () => new LazyNode(vfs, tree.get(id), signal),
    async remove() {
      watch.stop();
      if (!tree.closing.aborted) await tree.changeBehindKernel(() => tree.remove(parent, name));
    },
  };
}

class LazyNode implements RootNode {
  readonly mode: number;
  readonly mtime: Timestamp;

  constructor(
    private readonly vfs: Vfs,
    private readonly inode: Inode,
    private readonly signal: AbortSignal,
  ) {
    ({ mode: this.mode, mtime: this.mtime } = inode);
  }

  async child(name: string): Promise<RootNode | undefined> {
    await this.expand();
    const inode = this.vfs.tree.lookup(this.inode.id, textToBytes(name));
    return inode && new LazyNode(this.vfs, inode, this.signal);
  }

  async names(): Promise<string[]> {
    await this.expand();
    return Array.from(this.vfs.tree.rows.list(this.inode.id), ({ name }) =>
      nameToText(Buffer.from(name, 'latin1')),
    );
  }

  async makeFolder(name: string): Promise<void> {
    const { tree } = this.vfs;
    await tree.rows.makeRoom();
    const folder = { mode: FOLDER_MODE, owner: tree.owner };
    await tree.changeBehindKernel(() => tree.create(this.inode.id, textToBytes(name), folder));
  }

  async target(): Promise<string> {
    const { content } = this.inode;
    return nameToText(Buffer.from(content.kind === 'symlink' ? content.target : '', 'latin1'));
  }

  async store(sink: OutputSink): Promise<Digest> {
    const { tree, contents } = this.vfs;
    const { id } = this.inode;
    await tree.rows.makeRoom();
    await contents.finalize(id, sink.fn, sink.route, this.signal);
    const { content, sizeBytes } = tree.get(id);
    if (content.kind === 'blob' && content.digest.fn === sink.fn && content.route === sink.route.key) {
      return content.digest;
    }
    // It is another route's input, or could not be moved to the store.
    return sink.putFile(sizeBytes, (target, position) => contents.read(tree.get(id), target, position));
  }

  private async expand(): Promise<void> {
    const expanding = isFolder(this.inode) && this.vfs.folders.expand(this.inode.id);
    if (expanding instanceof Promise) await untilAborted(expanding, this.signal);
  }
}
