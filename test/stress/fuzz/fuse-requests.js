import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import { IN_HEADER_BYTES, OUT_HEADER_BYTES, Opcode } from '#clientd/fuse/kernel/protocol.js';
import { Request } from '#clientd/fuse/kernel/request.js';
import { Session } from '#clientd/fuse/kernel/session.js';
import { FileType, NodeId } from '#clientd/vfs/attributes.js';
import { openVfs } from '#clientd/vfs/vfs.js';
import { Rig } from '../../cache/rig.js';
import { blobName, digestOf, encodeFolder } from '../../fixtures/blobs.js';
import { removeTemporary, temporaryDirectory } from '../../fixtures/temporary.js';
import { mutate } from './mutate.js';

const { LOOKUP, MKNOD, MKDIR, SYMLINK, LINK, FORGET, BATCH_FORGET, INTERRUPT, FALLOCATE } = Opcode;
const UNANSWERED = new Set([FORGET, BATCH_FORGET, INTERRUPT]);
const GIVES_NODE = new Set([LOOKUP, MKNOD, MKDIR, SYMLINK, LINK]);
const MAX_NODES = 24;

/** Numbers are 32 bits, and strings end in NUL. */
function pack(...fields) {
  const bytesOf = (field) =>
    typeof field === 'string' ? Buffer.from(`${field}\0`) : Buffer.from(Uint32Array.of(field).buffer);
  return Buffer.concat(fields.map(bytesOf));
}

function bodies(name, node) {
  const zeros = (count) => Array(count).fill(0);
  return {
    LOOKUP: () => [name()],
    FORGET: () => [1, 0],
    BATCH_FORGET: () => [1, 0, node(), 0, 1, 0],
    INTERRUPT: () => [1, 0],
    GETATTR: () => zeros(4),
    SETATTR: () => [0x3f, 0, 0, 0, 100, ...zeros(12), 0o644, ...zeros(4)],
    READLINK: () => [],
    SYMLINK: () => [name(), '../target'],
    MKNOD: () => [FileType.FILE | 0o644, 0, 0, 0, name()],
    MKDIR: () => [0o755, 0, name()],
    UNLINK: () => [name()],
    RMDIR: () => [name()],
    RENAME: () => [node(), 0, name(), name()],
    RENAME2: () => [node(), 0, 2, 0, name(), name()],
    LINK: () => [node(), 0, name()],
    READ: () => [0, 0, 0, 0, 4096, ...zeros(5)],
    WRITE: () => [0, 0, 10, 0, 6, ...zeros(5), 'bytes'],
    READDIRPLUS: () => [0, 0, 0, 0, 4096, ...zeros(5)],
    FALLOCATE: () => [0, 0, 0, 0, 8192, 0, 0, 0],
    LSEEK: () => [0, 0, 1, 0, 3, 0],
    GETXATTR: () => [200, 0, 'user.digest'],
    LISTXATTR: () => [200, 0],
    STATFS: () => [],
  };
}

export const fuseRequests = {
  name: 'FUSE requests',
  inputs: 8000,
  async open(random) {
    const rig = await new Rig().start();
    const { store, cache: routes, clock, log } = rig;
    const directory = temporaryDirectory('fuzz');
    const owner = { uid: 0, gid: 0 };
    const { database } = store;
    const vfs = openVfs({ directory, store, database, routes, owner, retryForMs: 0, clock, log });
    const fs = vfs.fileSystem;

    const { root, blobs } = encodeFolder({ a: 'lazy', b: { c: 'below' }, d: { $link: 'a' } });
    for (const bytes of blobs) await store.put(digestOf(bytes), bytes);
    const fixed = [NodeId.ROOT, NodeId.SCRATCH, NodeId.SCRATCH, NodeId.SCRATCH, NodeId.OUTPUTS];
    let inCas = NodeId.ROOT;
    for (const name of ['cas', 'blobs', 'directory', blobName(root)])
      inCas = (await fs.lookup(inCas, name)).id;
    fixed.push(inCas);

    const nodes = [];
    const node = () => random.pick(nodes.length > 0 && random.chance(0.6) ? nodes : fixed);
    const kinds = Object.entries(bodies(() => random.pick([...'abcdefgh']), node));
    const request = new Request(Buffer.alloc(256 * 1024));
    let replies;
    const session = new Session(fs, (parts) => replies.push(Buffer.concat(parts)), log);
    let unique = 0;

    async function attempt() {
      const [kind, body] = random.pick(kinds);
      const opcode = random.chance(0.95) ? Opcode[kind] : random.between(0, 52);
      const bytes = mutate(random, pack(...body()));
      // A large one is valid, and would fill the machine's disk.
      if (opcode === FALLOCATE && bytes.length >= 24) bytes.fill(0, 18, 23);
      request.length = IN_HEADER_BYTES + bytes.length;
      const id = random.chance(0.97) ? [node(), 0] : [random.between(0, 2 ** 32 - 1), random.between(0, 1)];
      unique += 2;
      pack(request.length, opcode, unique, 0, ...id, 0, 0, 0, 0).copy(request.buffer);
      bytes.copy(request.buffer, IN_HEADER_BYTES);

      replies = [];
      session.handle(request);
      if (UNANSWERED.has(opcode)) {
        assert.equal(replies.length, 0, 'it answered a request that takes no answer');
        return true;
      }
      while (replies.length === 0) await setImmediate();
      const [reply] = replies;
      const errno = -reply.readInt32LE(4);
      assert.deepEqual(
        [replies.length, reply.readUInt32LE(0), reply.readUInt32LE(8)],
        [1, reply.length, unique],
      );
      assert.ok(errno === 0 || (errno > 0 && errno < 512 && reply.length === OUT_HEADER_BYTES));
      const given = errno === 0 && GIVES_NODE.has(opcode) && reply.readUInt32LE(OUT_HEADER_BYTES);
      if (given && nodes.push(given) > MAX_NODES) nodes.shift();
      if (unique % 200 === 0) await setImmediate();
      return errno === 0;
    }

    async function close() {
      await vfs.tree.rows.sync();
      await vfs.close();
      await rig.close();
      removeTemporary(directory);
    }
    return { attempt, close };
  },
};
