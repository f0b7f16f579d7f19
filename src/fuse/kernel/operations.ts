import { failedPrecondition } from '../../base/status-error.js';
import {
  type AttributeChanges,
  type Attributes,
  type Awaitable,
  FileType,
  type ListedEntry,
  ModeBit,
} from '../../vfs/attributes.js';
import { MAX_NAME_BYTES } from '../../vfs/byte-string.js';
import type { FileSystem } from '../../vfs/file-system.js';
import { fsError } from '../../vfs/fs-error.js';
import type { NewNode, RenameMode } from '../../vfs/tree/writable-tree.js';
import {
  InitFlag,
  InitFlag2,
  MAJOR_VERSION,
  MAX_WRITE_BYTES,
  MINOR_VERSION,
  Opcode,
  RenameFlag,
  SEEK_DATA,
  SetattrFlag,
  WriteFlag,
} from './protocol.js';
import { MAX_BODY_BYTES, MAX_LISTED_ENTRY_BYTES, type Reply } from './reply.js';
import type { Request } from './request.js';

/** Fills in a reply. It runs just before the reply is sent, since all replies share a buffer. */
export interface Answer {
  (reply: Reply): unknown;
  /** Called instead if the request was given up on meanwhile. */
  discard?(): void;
}

/** The request is valid only until the operation returns, so it must take what it needs first. */
export type Operation = (request: Request) => Awaitable<Answer>;

const EMPTY: Answer = () => {};
const MAX_BACKGROUND_REQUESTS = 512;

/** Never ATOMIC_O_TRUNC, which needs OPEN, or WRITEBACK_CACHE, with which the kernel owns sizes and times. */
const WANTED_FLAGS =
  InitFlag.ASYNC_READ |
  InitFlag.BIG_WRITES |
  InitFlag.DO_READDIRPLUS |
  InitFlag.ASYNC_DIO |
  InitFlag.PARALLEL_DIROPS |
  InitFlag.MAX_PAGES |
  InitFlag.CACHE_SYMLINKS |
  // Else the kernel asks for an extended attribute before every write.
  InitFlag.HANDLE_KILLPRIV_V2;
const NEEDED_FLAGS = InitFlag.NO_OPEN_SUPPORT | InitFlag.NO_OPENDIR_SUPPORT | InitFlag.DO_READDIRPLUS;

const RENAME_MODES = new Map<number, RenameMode>([
  [0, 'replace'],
  [RenameFlag.NOREPLACE, 'no-replace'],
  [RenameFlag.EXCHANGE, 'exchange'],
]);

export function init(request: Request): Answer {
  const [major, maxReadahead, offered] = [request.uint32(0), request.uint32(8), request.uint32(12)];
  if (major !== MAJOR_VERSION || (offered & NEEDED_FLAGS) !== NEEDED_FLAGS) {
    throw failedPrecondition("this kernel's FUSE is too old; the mount needs Linux 5.1 or later");
  }
  return (reply) => {
    reply
      .uint32(MAJOR_VERSION)
      .uint32(MINOR_VERSION)
      .uint32(maxReadahead)
      .uint32(offered & WANTED_FLAGS);
    reply.uint16(MAX_BACKGROUND_REQUESTS).uint16(MAX_BACKGROUND_REQUESTS).uint32(MAX_WRITE_BYTES);
    const timeGranularityNanos = 1;
    reply
      .uint32(timeGranularityNanos)
      .uint16(MAX_WRITE_BYTES / 4096)
      .zeros(34);
  };
}

/** Whether the kernel can send again the requests that a dead daemon had read. From Linux 6.9. */
export function canResend(initRequest: Request): boolean {
  return !!(initRequest.uint32(12) & InitFlag.INIT_EXT && initRequest.uint32(16) & InitFlag2.HAS_RESEND);
}

/**
 * The requests that must not be carried out twice, each with the way to answer one that already was. The kernel
 * has kept the folder locked since. All others, writes too, give the same result a second time.
 */
export function createRepeats(fs: FileSystem): ReadonlyMap<number, Operation> {
  const created =
    (nameAt: number): Operation =>
    (request) =>
      answerWith(fs.lookup(request.nodeId, request.name(nameAt)), entryAnswer);
  return new Map<number, Operation>([
    [Opcode.SYMLINK, created(0)],
    [Opcode.MKNOD, created(16)],
    [Opcode.MKDIR, created(8)],
    [Opcode.LINK, created(8)],
    [Opcode.UNLINK, () => EMPTY],
    [Opcode.RMDIR, () => EMPTY],
    [Opcode.RENAME, () => EMPTY],
    [Opcode.RENAME2, () => EMPTY],
  ]);
}

/**
 * The requests that get an answer. All others get ENOSYS, after which the kernel sends no more of them: it then
 * opens, closes and locks files by itself, and creates them with MKNOD.
 */
export function createOperations(fs: FileSystem): ReadonlyMap<number, Operation> {
  const create = (request: Request, name: string, node: Omit<NewNode, 'owner'>): Answer =>
    entryAnswer(fs.create(request.nodeId, name, { ...node, owner: request.owner }));

  const rename = (request: Request, flags: number, namesAt: number): Answer => {
    const mode = RENAME_MODES.get(flags);
    if (!mode) throw fsError('EINVAL');
    const from = request.name(namesAt);
    fs.rename(request.nodeId, from, request.uint64(0), request.name(namesAt + from.length + 1), mode);
    return EMPTY;
  };

  const lookUp: Operation = (request) => {
    const found = fs.lookup(request.nodeId, request.name(0));
    if (!(found instanceof Promise)) return entryAnswer(found);
    // The kernel never forgets a node that it was not given.
    return found.then((node) =>
      Object.assign(entryAnswer(node), { discard: () => node && fs.forget(node.id, 1) }),
    );
  };

  const sync: Operation = (request) => fs.sync(request.nodeId).then(() => EMPTY);

  return new Map<number, Operation>([
    [Opcode.LOOKUP, lookUp],
    [Opcode.GETATTR, (request) => answerWith(fs.getAttributes(request.nodeId), attributesAnswer)],
    [
      Opcode.SETATTR,
      (request) => answerWith(fs.setAttributes(request.nodeId, changesOf(request)), attributesAnswer),
    ],
    [
      Opcode.READLINK,
      (request) => {
        const target = fs.readLink(request.nodeId);
        return (reply) => reply.byteString(target);
      },
    ],
    [
      Opcode.SYMLINK,
      (request) => {
        const name = request.name(0);
        const content = { kind: 'symlink', target: request.name(name.length + 1) } as const;
        return create(request, name, { mode: FileType.SYMLINK | 0o777, content });
      },
    ],
    [
      Opcode.MKNOD,
      (request) => create(request, request.name(16), { mode: request.uint32(0), device: request.uint32(4) }),
    ],
    [
      Opcode.MKDIR,
      (request) =>
        create(request, request.name(8), {
          mode: FileType.FOLDER | (request.uint32(0) & ModeBit.PERMISSIONS),
        }),
    ],
    [
      Opcode.LINK,
      (request) => entryAnswer(fs.link(request.uint64(0), request.nodeId, request.name(8), request.owner)),
    ],
    [Opcode.UNLINK, (request) => done(fs.unlink(request.nodeId, request.name(0)))],
    [Opcode.RMDIR, (request) => done(fs.removeFolder(request.nodeId, request.name(0)))],
    [Opcode.RENAME, (request) => rename(request, 0, 8)],
    [Opcode.RENAME2, (request) => rename(request, request.uint32(8), 16)],
    [
      Opcode.READ,
      (request) =>
        answerWith(
          fs.read(request.nodeId, request.uint64(8), request.uint32(16)),
          (bytes) => (reply) => reply.attach(bytes),
        ),
    ],
    [
      Opcode.WRITE,
      (request) => {
        const dropPrivileges = (request.uint32(20) & WriteFlag.KILL_SUIDGID) !== 0;
        const written = fs.write(
          request.nodeId,
          request.bytes(40, request.uint32(16)),
          request.uint64(8),
          dropPrivileges,
        );
        return answerWith(written, (count) => (reply) => reply.uint32(count).uint32(0));
      },
    ],
    [Opcode.READDIRPLUS, (request) => list(fs, request.nodeId, request.uint64(8), request.uint32(16))],
    [
      Opcode.FALLOCATE,
      (request) =>
        answerWith(
          fs.allocate(request.nodeId, request.uint32(24), request.uint64(8), request.uint64(16)),
          done,
        ),
    ],
    [
      Opcode.LSEEK,
      (request) => {
        const found = fs.seek(
          request.nodeId,
          request.uint64(8),
          request.uint32(16) === SEEK_DATA ? 'data' : 'hole',
        );
        return answerWith(found, (position) => (reply) => reply.uint64(position));
      },
    ],
    [
      Opcode.GETXATTR,
      (request) => sizedAnswer(fs.getExtendedAttribute(request.nodeId, request.name(8)), request.uint32(0)),
    ],
    [
      Opcode.LISTXATTR,
      (request) => {
        const names = fs.listExtendedAttributes(request.nodeId).map((name) => `${name}\0`);
        return sizedAnswer(Buffer.from(names.join('')), request.uint32(0));
      },
    ],
    [Opcode.FSYNC, sync],
    [Opcode.FSYNCDIR, sync],
    [Opcode.STATFS, () => (reply) => writeDiskSpace(fs, reply)],
    [Opcode.DESTROY, () => EMPTY],
  ]);
}

function answerWith<T>(result: Awaitable<T>, answer: (value: T) => Answer): Awaitable<Answer> {
  return result instanceof Promise ? result.then(answer) : answer(result);
}

function done(_: void): Answer {
  return EMPTY;
}

function entryAnswer(attributes: Attributes | undefined): Answer {
  return (reply) => (attributes ? reply.entry(attributes) : reply.absentEntry());
}

function attributesAnswer(attributes: Attributes): Answer {
  return (reply) => reply.attributes(attributes);
}

/** A program that has no room for the value is asking for its size. */
function sizedAnswer(value: Buffer, roomBytes: number): Answer {
  if (roomBytes === 0) return (reply) => reply.uint32(value.length).uint32(0);
  if (roomBytes < value.length) throw fsError('ERANGE');
  return (reply) => reply.attach(value);
}

function changesOf(request: Request): AttributeChanges {
  const valid = request.uint32(0);
  const changes: AttributeChanges = {};
  if (valid & SetattrFlag.SIZE) changes.sizeBytes = request.uint64(16);
  if (valid & SetattrFlag.ATIME) changes.atime = valid & SetattrFlag.ATIME_NOW ? 'now' : request.time(32, 56);
  if (valid & SetattrFlag.MTIME) changes.mtime = valid & SetattrFlag.MTIME_NOW ? 'now' : request.time(40, 60);
  if (valid & SetattrFlag.MODE) changes.mode = request.uint32(68);
  if (valid & SetattrFlag.UID) changes.uid = request.uint32(76);
  if (valid & SetattrFlag.GID) changes.gid = request.uint32(80);
  // Before a write that must drop privileges, the kernel asks for no change, and caches the mode that it gets.
  changes.dropPrivileges = (valid & SetattrFlag.KILL_SUIDGID) !== 0 || Object.keys(changes).length === 0;
  return changes;
}

function list(fs: FileSystem, id: number, afterCookie: number, maxBytes: number): Awaitable<Answer> {
  const parent = fs.parentOf(id);
  const lastStart = Math.min(maxBytes, MAX_BODY_BYTES) - MAX_LISTED_ENTRY_BYTES;
  return answerWith(fs.list(id, afterCookie), (entries: Iterable<ListedEntry>) => (reply) => {
    if (afterCookie < 1) reply.absentEntry().dirent(id, 1, FileType.FOLDER, '.');
    if (afterCookie < 2) reply.absentEntry().dirent(parent, 2, FileType.FOLDER, '..');
    // Taking an entry counts as a look-up, so the next is taken only if any name would fit.
    for (const { name, cookie, attributes } of entries) {
      reply.entry(attributes).dirent(attributes.id, cookie, attributes.mode, name);
      if (reply.bodyBytes > lastStart) break;
    }
  });
}

function writeDiskSpace(fs: FileSystem, reply: Reply): void {
  const space = fs.diskSpace();
  reply.uint64(space.blocks).uint64(space.freeBlocks).uint64(space.availableBlocks);
  reply.uint64(space.files).uint64(space.freeFiles);
  reply.uint32(space.blockBytes).uint32(MAX_NAME_BYTES).uint32(space.blockBytes).zeros(28);
}
