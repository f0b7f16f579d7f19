import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { GrpcServer } from '#clientd/grpc/grpc-server.js';
import { LOAD_LIMITS, MAX_BATCH_BLOBS, MAX_REQUEST_FIELDS } from '#clientd/grpc/limits.js';
import { MessageSplitter } from '#clientd/grpc/message-splitter.js';
import { ByteStream, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { MIB, Rig, assertBytes } from '../cache/rig.js';
import { digestOf, noise } from '../fixtures/blobs.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { connect } from '../fixtures/grpc-client.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { grpcMessage } from './frames.js';

describe('the limits of the socket', () => {
  const cleanup = new Cleanup();
  let rig, path, client;
  afterEach(() => cleanup.run());

  async function serve(limits) {
    rig = cleanup.add(await new Rig().start());
    const options = { routes: rig.cache, outputs: {}, limits: { ...LOAD_LIMITS, ...limits }, log: rig.log };
    path = join(temporaryDirectory('grpc'), 'grpc');
    await cleanup.add(new GrpcServer(options)).listenOnSocket(path);
    client = cleanup.add(connect(path));
  }

  /** A call that stays open, on a connection of its own. */
  function open(method, bytes = Buffer.alloc(0)) {
    const session = http2.connect('http://localhost', { createConnection: () => net.connect(path) });
    cleanup.add({ close: () => session.destroy() });
    const headers = { ':method': 'POST', ':path': method.path, 'content-type': 'application/grpc' };
    const stream = session.on('error', () => {}).request(headers);
    stream.on('error', () => {}).write(bytes);
    return stream;
  }

  async function refusalOf(streams) {
    const [headers] = await Promise.race(streams.map((stream) => once(stream, 'response')));
    assert.equal(Number(headers['grpc-status']), Code.RESOURCE_EXHAUSTED);
    return decodeURI(headers['grpc-message']);
  }

  async function assertRecovers(streams, sizeBytes = 10) {
    for (const stream of streams) stream.destroy();
    await eventually('an upload works', () => client.put(noise(1, sizeBytes)).catch(() => false));
  }

  it('refuse a call too many, across connections', async () => {
    await serve({ calls: 3 });
    const streams = [1, 2, 3, 4].map(() => open(Cas.findMissingBlobs));
    assert.match(await refusalOf(streams), /3 calls open, which is its limit/);
    await assertRecovers(streams);
  });

  it('refuse an upload too many, and serve other calls meanwhile', async () => {
    await serve({ uploads: 2 });
    const streams = [1, 2, 3].map(() => open(ByteStream.write));
    assert.match(await refusalOf(streams), /2 uploads open, which is its limit/);
    assert.equal((await client.findMissing([digestOf('x')])).length, 1);
    await assertRecovers(streams);
  });

  it('refuse unfinished messages that together take too much memory', async () => {
    await serve({ messageBytes: 8 * MIB });
    const start = grpcMessage(Buffer.alloc(4 * MIB)).subarray(0, 3 * MIB);
    const streams = [1, 2, 3].map(() => open(Cas.findMissingBlobs, start));
    assert.match(await refusalOf(streams), /over the limit of 8388608 bytes in all/);
    await assertRecovers(streams);
  });

  it('refuse uploads that back up while the store has no room for them', async () => {
    await serve({ messageBytes: 2 * MIB });
    const huge = (letter) => `${letter.repeat(64)}/${200 * MIB}`;
    const upload = (letter) => {
      const data = Buffer.alloc(16 * 1024);
      const resourceName = `uploads/1/blobs/${huge(letter)}`;
      const requests = Array.from({ length: 128 }, (_, index) =>
        grpcMessage(
          ByteStream.write.requestSerialize({ resourceName, data, writeOffset: index * data.length }),
        ),
      );
      return open(ByteStream.write, Buffer.concat(requests));
    };
    const streams = [...'abcde'].map(upload);
    assert.match(await refusalOf(streams), /bytes in all/);
    await assertRecovers(streams);
  });

  it('count a batch before it is loaded, and nothing that has passed', async () => {
    await serve({ messageBytes: 6 * MIB });
    const bytes = noise(2, 14 * MIB);
    const digest = await client.put(bytes);
    assertBytes(await client.read(digest), bytes);
    await assert.rejects(client.unary(Cas.batchReadBlobs, { digests: [digest.toMessage()] }), /bytes in all/);
    const blobDigests = Array(15_000).fill(digest.toMessage());
    for (let round = 0; round < 8; round++) await client.unary(Cas.findMissingBlobs, { blobDigests });
  });

  it('refuse a small request with very many entries', async () => {
    await serve();
    const send = (count) =>
      client.unary({ ...Cas.batchReadBlobs, requestSerialize: () => Buffer.alloc(2 * count, '\x12\0') }, {});
    await assert.rejects(send(MAX_REQUEST_FIELDS + 1), /over the limit of 1000000 entries/);
    await assert.rejects(send(MAX_BATCH_BLOBS + 1), /250001 blobs is over the limit/);
  });

  it('let a message come a byte at a time', () => {
    const bytes = noise(3, 10_000);
    const splitter = new MessageSplitter();
    const wire = Buffer.concat([grpcMessage(bytes), grpcMessage(bytes)]);
    const messages = [...wire].flatMap((byte) => splitter.split(Buffer.of(byte)));
    assert.deepEqual(
      messages.map((message) => message.bytes),
      [bytes, bytes],
    );
  });
});
