import { constants } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { Code, StatusError } from '../../base/status-error.js';
import {
  type AttributeChanges,
  type Attributes,
  type Awaitable,
  FileType,
  ModeBit,
  type Owner,
  andThen,
} from '../../vfs/attributes.js';
import { type ByteString, bytesToText } from '../../vfs/byte-string.js';
import type { FileSystem } from '../../vfs/file-system.js';
import { fsError } from '../../vfs/fs-error.js';
import type { NewNode } from '../../vfs/tree/writable-tree.js';
import {
  decodeName,
  decodeTimes,
  encodeAttributes,
  encodeDiskSpace,
  encodeTarget,
  joinWords,
} from './encoding.js';
import type { OpenFiles } from './open-files.js';
import type { PathWalk } from './path-walk.js';

/** What libfuse renames an open file to, in place of unlinking it. */
const HIDDEN_NAME = /\/\.fuse_hidden[0-9a-f]{16}$/;
const UNCHANGED_ID = 0xffffffff;
const ENTRIES_AT_ONCE = 1024;

export interface Request {
  readonly path: ByteString;
  readonly walk: PathWalk;
  readonly call: Buffer;
}

/** A count of bytes, or the values that the addon's signal takes after a result of 0. */
export type Answer = number | unknown[] | void;

/** Its arguments are those that the addon passes after the path. */
export type Operation = (request: Request, ...args: never[]) => Awaitable<Answer>;

/** libfuse's operations, by the addon's names. It does not say who calls, so `owner` owns all that is made. */
export function createOperations(fs: FileSystem, files: OpenFiles, owner: Owner): Record<string, Operation> {
  /** The node at the path, or nothing while the file that it replaced is open. */
  async function tryNode({ path, walk }: Request): Promise<Attributes | undefined> {
    const open = files.at(path);
    if (open?.isHidden) return fs.getAttributes(open.id);
    const node = await walk.node(path);
    return files.hasOtherNode(path, node.id) ? undefined : node;
  }

  const nodeOf = (request: Request): Promise<Attributes> => files.retryAfterClose(() => tryNode(request));

  async function change(request: Request, changes: AttributeChanges): Promise<void> {
    await fs.setAttributes((await nodeOf(request)).id, changes);
  }

  async function make({ path, walk }: Request, node: Omit<NewNode, 'owner'>): Promise<Attributes> {
    const [parent, name] = await walk.place(path);
    return walk.hold(fs.create(parent, name, { ...node, owner }), path);
  }

  function tryOpen({ path, walk }: Request, id: number, isWritable: boolean): Answer | undefined {
    if (files.hasOtherNode(path, id) || files.hasRivalLink(path, id, isWritable)) return undefined;
    const handle = files.add(id, path, isWritable);
    walk.giveAway(id);
    return [handle];
  }

  return {
    statfs: () => [encodeDiskSpace(fs.diskSpace())],
    getattr: async (request) => [encodeAttributes(await nodeOf(request))],
    fgetattr: async (_, handle: number) => [encodeAttributes(await fs.getAttributes(files.get(handle).id))],
    readlink: async (request) => [encodeTarget(fs.readLink((await nodeOf(request)).id))],
    readdir: (request) => list(fs, request),

    chmod: (request, mode: number) => change(request, { mode }),
    chown: (request, uid: number, gid: number) =>
      change(request, { ...(uid !== UNCHANGED_ID && { uid }), ...(gid !== UNCHANGED_ID && { gid }) }),
    utimens: (request, low: number, high: number) =>
      change(request, decodeTimes(request.call, joinWords(low, high))),
    truncate: (request, low: number, high: number) => change(request, { sizeBytes: joinWords(low, high) }),
    async ftruncate(_, handle: number, low: number, high: number) {
      await fs.setAttributes(files.get(handle).id, { sizeBytes: joinWords(low, high) });
    },

    async mknod(request, mode: number, device: number) {
      await make(request, { mode, device });
    },
    async mkdir(request, mode: number) {
      await make(request, { mode: FileType.FOLDER | (mode & ModeBit.PERMISSIONS) });
    },
    // Here the target comes first, where others have the path.
    async symlink(request, path: string) {
      const content = { kind: 'symlink', target: request.path } as const;
      await make({ ...request, path: decodeName(path) }, { mode: FileType.SYMLINK | 0o777, content });
    },
    async link(request, destination: string) {
      const path = decodeName(destination);
      const { id } = await nodeOf(request);
      const [parent, name] = await request.walk.place(path);
      request.walk.hold(fs.link(id, parent, name, owner), path);
    },
    unlink: async ({ path, walk }) => fs.unlink(...(await walk.place(path))),
    rmdir: async ({ path, walk }) => fs.removeFolder(...(await walk.place(path))),
    async rename({ path, walk }, destination: string) {
      const to = decodeName(destination);
      const source = await walk.place(path);
      if (HIDDEN_NAME.test(to) && files.at(path)) {
        // The handles keep the node, so no name need be left for `ls` to show or a crash to strand.
        fs.unlink(...source);
        files.hide(path, to);
      } else {
        fs.rename(...source, ...(await walk.place(to)), 'replace');
        files.move(path, to);
      }
    },

    async create(request, mode: number) {
      const { id } = await make(request, { mode });
      return files.retryAfterClose(() => Promise.resolve(tryOpen(request, id, true)));
    },
    open(request, flags: number) {
      const isWritable = (flags & (constants.O_WRONLY | constants.O_RDWR)) !== 0;
      return files.retryAfterClose(async () =>
        tryOpen(request, (await request.walk.node(request.path)).id, isWritable),
      );
    },
    release: (_, handle: number) => files.close(handle),
    read: (_, handle: number, target: Buffer, length: number, low: number, high: number) =>
      // A request that has been failed meanwhile has a detached target, which takes no bytes.
      andThen(fs.read(files.get(handle).id, joinWords(low, high), length), (bytes) => bytes.copy(target)),
    // The kernel clears set-user-ID itself, with a chmod.
    write: (_, handle: number, bytes: Buffer, _length: number, low: number, high: number) =>
      fs.write(files.get(handle).id, bytes, joinWords(low, high), false),
    fsync: (_, _isDataOnly: number, handle: number) => fs.sync(files.get(handle).id),
    fsyncdir: async (request) => fs.sync((await nodeOf(request)).id),

    async getxattr(request, name: string, target: Buffer) {
      // The kernel asks for one before each write, even to a file that has lost its path.
      if (name.startsWith('security.')) throw fsError('ENODATA');
      return fill(target, fs.getExtendedAttribute((await nodeOf(request)).id, name));
    },
    async listxattr(request, target: Buffer) {
      const names = fs.listExtendedAttributes((await nodeOf(request)).id);
      return fill(target, Buffer.from(names.map((name) => `${name}\0`).join('')));
    },
  };
}

/** An empty target asks for the size. */
function fill(target: Buffer, value: Buffer): number {
  if (target.length === 0) return value.length;
  if (target.length < value.length) {
    throw new StatusError(Code.OUT_OF_RANGE, 'the buffer is too small', { errno: 'ERANGE' });
  }
  return value.copy(target);
}

/** The addon takes a folder whole. */
async function list(fs: FileSystem, { path, walk }: Request): Promise<Answer> {
  const folder = await walk.node(path);
  const parent = await walk.node(path.slice(0, path.lastIndexOf('/')));
  const names = ['.', '..'];
  const stats = [encodeAttributes(folder), encodeAttributes(parent)];
  for (let afterCookie = 0; ; await setImmediate()) {
    let count = 0;
    for (const { name, cookie, attributes } of await fs.list(folder.id, afterCookie)) {
      names.push(bytesToText(name));
      stats.push(encodeAttributes(walk.hold(attributes, path)));
      afterCookie = cookie;
      if (++count === ENTRIES_AT_ONCE) break;
    }
    if (count < ENTRIES_AT_ONCE) return [names, stats];
  }
}
