import assert from 'node:assert/strict';
import { readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { createLog } from '#clientd/base/log.js';
import { Code, StatusError } from '#clientd/base/status-error.js';
import { REPLACEMENT } from '#clientd/grpc/authority.js';
import { FrameRewriter } from '#clientd/grpc/frame-rewriter.js';
import { MessageSplitter } from '#clientd/grpc/message-splitter.js';
import { metadataOf, timeoutMsOf } from '#clientd/grpc/request-headers.js';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { parseDirectory } from '#clientd/reapi/directory.js';
import {
  formatReadName,
  formatWriteName,
  parseReadName,
  parseWriteName,
} from '#clientd/reapi/resource-name.js';
import { checkTreeSize } from '#clientd/reapi/tree-size.js';
import { Tree } from '#clientd/reapi/tree.js';
import { Journal } from '#clientd/vfs/tree/journal.js';
import { RowChanges } from '#clientd/vfs/tree/row-changes.js';
import { digestOf, encodeFolder } from '../../fixtures/blobs.js';
import { removeTemporary, temporaryDirectory } from '../../fixtures/temporary.js';
import { PREFACE, Type, frame, grpcMessage, headerFrames, literal, split } from '../../grpc/frames.js';
import { mutate } from './mutate.js';

const { SHA256 } = DigestFunction;
const REFUSALS = new Set([Code.INVALID_ARGUMENT, Code.RESOURCE_EXHAUSTED]);
const digest = digestOf('blob');
const folder = encodeFolder({
  a: { $file: 'one', isExecutable: true, nodeProperties: { mtime: { seconds: 5 }, unixMode: { value: 7 } } },
  b: { c: 'two', d: {}, $properties: { properties: [{ name: 'n', value: 'v' }] } },
  é: { $link: '../a' },
});
const bytesOf = ({ hash }) => folder.blobs.find((bytes) => digestOf(bytes).hash === hash);
const inPieces = (random, bytes) => split(bytes, [...random.bytes(random.between(0, 6))]);

/** A target without state. `parse` may refuse its input, with an error that blames the input. */
function parser(name, inputs, valid, parse) {
  const attempt = async (random) => {
    const bytes = mutate(random, random.pick(valid));
    try {
      return (await parse(bytes, random)) ?? true;
    } catch (cause) {
      if (cause instanceof StatusError && REFUSALS.has(cause.code)) return false;
      throw new Error(`on ${bytes.toString('hex')}`, { cause });
    }
  };
  return { name, inputs, open: (random) => ({ attempt: () => attempt(random) }) };
}

function checkNames({ entries }) {
  const names = entries.map(({ name }) => name);
  assert.equal(new Set(names).size, names.length);
  for (const name of names) assert.doesNotMatch(name, /^\.{0,2}$|[/\0]/);
}

const block = Buffer.concat([literal(1, '/a/grpc'), literal(':authority', '/b'), literal(':path', '/S/M')]);
const connections = [{}, { cuts: [3, 9], padding: 4, hasPriority: true }].map((layout) =>
  Buffer.concat([PREFACE, headerFrames(1, block, layout), frame(Type.DATA, 1, 1, Buffer.from('/data/'))]),
);

const shim = parser('the :authority shim', 5000, connections, (bytes, random) => {
  const [whole, cut] = [Buffer.from(bytes), Buffer.from(bytes)];
  new FrameRewriter().rewrite(whole);
  const rewriter = new FrameRewriter();
  for (const piece of inPieces(random, cut)) rewriter.rewrite(piece);
  assert.deepEqual(cut, whole);
  assert.ok(whole.every((byte, at) => byte === bytes[at] || byte === REPLACEMENT.charCodeAt(0)));
  return !whole.equals(bytes);
});

const messages = Buffer.concat([0, 3, 40].map((length) => grpcMessage(Buffer.alloc(length, 'm'))));
const splitter = parser('gRPC messages', 5000, [messages], (bytes, random) => {
  const inParts = new MessageSplitter();
  const found = inPieces(random, bytes).flatMap((piece) => inParts.split(piece));
  let at = 0;
  for (const message of found) {
    assert.deepEqual(message.bytes, bytes.subarray(at + 5, (at += 5 + bytes.readUInt32BE(at + 1))));
  }
  assert.equal(inParts.isInsideMessage, at < bytes.length);
});

const headerLines = 'grpc-timeout=15000m\nauthorization=Bearer x\nrequestmetadata-bin=CgVi,YXpl';
const headers = parser('gRPC headers', 3000, [headerLines], (bytes) => {
  const lines = bytes.toString('latin1').split('\n');
  const fields = Object.fromEntries(lines.map((line) => line.split('=')));
  assert.ok(!metadataOf(fields).has('grpc-timeout'));
  assert.ok(timeoutMsOf(fields) >= 0);
});

const blobNames = [`blobs/${digest}`, `compressed-blobs/zstd/blake3/${digest}`];
const nameParser = (name, prefix, parse, format) =>
  parser(
    name,
    3000,
    blobNames.map((blob) => prefix + blob),
    (bytes) => {
      const text = format(parse(bytes.toString()));
      assert.equal(format(parse(text)), text);
    },
  );

const directories = parser('Directories', 4000, [bytesOf(folder.root)], (bytes) =>
  checkNames(parseDirectory(SHA256, bytes)),
);

const trees = parser('Trees', 3000, [bytesOf(folder.tree)], async (bytes) => {
  const tree = Tree.parse(SHA256, bytes);
  for (const directory of tree.directories()) checkNames(directory);
  await checkTreeSize(tree.rootDigest, async (each) => tree.directory(each));
});

const time = { seconds: 1, nanos: 2 };
const CONTENTS = [
  { kind: 'none' },
  { kind: 'symlink', target: 'a/b' },
  { kind: 'blob', digest, route: 'main', isPinned: true },
  { kind: 'directory', digest, route: 'main' },
  { kind: 'pool', file: 9, hasHoles: true, digest },
];

/** One record for each kind of content, as the journal writes it. */
function journalRecords(directory, log) {
  return CONTENTS.map((content, index) => {
    const [id, sequence] = [100 + index, 1 + index];
    const changes = new RowChanges();
    const numbers = {
      id,
      mode: 0o100644,
      links: 1,
      uid: 1,
      gid: 2,
      device: 0,
      sizeBytes: 4,
      buildPathHash: 7,
    };
    changes.inodes.set(id, {
      ...numbers,
      parent: 3,
      cookie: id,
      atime: time,
      mtime: time,
      ctime: time,
      content,
    });
    changes.setEntry(3, 'new', { name: 'new', child: id, cookie: id });
    changes.setEntry(3, 'old', null);
    const journal = new Journal(directory, log);
    journal.append({ sequence, idLimit: 1000, changes });
    journal.endSegment();
    return readFileSync(join(directory, String(sequence)));
  });
}

function withRightCrc(body) {
  const header = Buffer.alloc(8);
  header.writeUInt32BE(body.length);
  header.writeUInt32BE(crc32(body), 4);
  return Buffer.concat([header, body]);
}

const journal = {
  name: 'the journal',
  inputs: 1500,
  open(random) {
    const directory = temporaryDirectory('fuzz');
    const log = createLog('silent');
    const records = journalRecords(directory, log);
    function attempt() {
      for (const name of readdirSync(directory)) rmSync(join(directory, name));
      const at = random.between(0, records.length - 1);
      const record = random.chance(0.7)
        ? withRightCrc(mutate(random, records[at].subarray(8)))
        : mutate(random, records[at]);
      writeFileSync(join(directory, '1'), Buffer.concat(records.with(at, record)));
      const replayed = [...new Journal(directory, log).replay(0)];
      assert.ok(replayed.length >= at, 'it lost a record before the damage');
      assert.ok(replayed.every(({ sequence }, index) => sequence === index + 1));
      return replayed.length === records.length;
    }
    return { attempt, close: () => removeTemporary(directory) };
  },
};

export const PARSERS = [
  shim,
  splitter,
  headers,
  nameParser('names of reads', 'main/x/', parseReadName, formatReadName),
  nameParser('names of writes', 'main/uploads/1234/', parseWriteName, formatWriteName),
  directories,
  trees,
  journal,
];
