import assert from 'node:assert/strict';
import { once, setMaxListeners } from 'node:events';
import { readdirSync } from 'node:fs';
import { connect as connectHttp2 } from 'node:http2';
import { connect as connectSocket } from 'node:net';
import { Code } from '#clientd/base/status-error.js';
import { ByteStream, Capabilities, ContentAddressableStorage as Cas } from '#clientd/reapi/methods.js';
import { digestOf } from '../fixtures/blobs.js';
import { connect } from '../fixtures/grpc-client.js';
import { KIB, MIB, assertBytes, eventually, writeRequests } from './target.js';

/** Node ends a connection at about 1,000. */
export const BURST_CALLS = 1200;
/** The latest writes wait, each with its file, for their client to resume them. */
const MAX_PAUSED_WRITES = 64;

export function connectionCases(target) {
  const countDescriptors = () => readdirSync(`/proc/${target.daemon.pid}/fd`).length;

  describe('a connection', () => {
    for (const [who, authorityOf] of Object.entries({
      Go: () => 'localhost',
      'C++ and Python': (path) => encodeURIComponent(path.slice(1)),
    })) {
      it(`may have the :authority that ${who} clients give a socket`, async () => {
        const client = target.connect({ 'grpc.default_authority': authorityOf(target.daemon.socketPath) });
        const bytes = target.fresh(100);
        await target.assertStored(await client.put(bytes, { instance: target.instance }), bytes);
      });
    }

    it('has a message over 16 MiB refused before its first byte', async () => {
      const createConnection = () => connectSocket(target.daemon.socketPath);
      const session = connectHttp2('http://localhost', { createConnection });
      try {
        for (const { path } of [Cas.batchUpdateBlobs, ByteStream.write]) {
          const stream = session.request({
            ':method': 'POST',
            ':path': path,
            'content-type': 'application/grpc',
            te: 'trailers',
          });
          const prefix = Buffer.alloc(5);
          prefix.writeUInt32BE(16 * MIB + 1, 1);
          stream.write(prefix);
          const [headers] = await once(stream, 'response');
          const [status] = headers['grpc-status'] ? [headers] : await once(stream.resume(), 'trailers');
          assert.equal(Number(status['grpc-status']), Code.RESOURCE_EXHAUSTED);
          stream.destroy();
        }
      } finally {
        session.destroy();
      }
    });

    it('is replaced after a burst of cancels, and once the client has retried nothing stays open', async () => {
      const options = { instance: target.instance };
      const assertOpenAtMost = (limit) =>
        eventually(() => {
          const count = countDescriptors();
          assert.ok(count <= limit, `${count} descriptors are open, over ${limit}`);
        });
      // First, so that the threads and connections which large blobs need are counted as idle.
      // It is more than the sixteen responses that the client reads ahead.
      const large = target.fresh(12 * MIB);
      const digest = await target.put(large);
      await target.read(digest);
      const idle = countDescriptors();

      const client = connect(target.daemon.url);
      const cancel = new AbortController();
      const { signal } = cancel;
      setMaxListeners(0, signal);
      const cancelled = once(signal, 'abort');
      const blobs = Array.from({ length: BURST_CALLS }, () => target.fresh(20 * KIB));
      const names = new Map(blobs.map((bytes) => [bytes, target.uploadName(digestOf(bytes))]));
      async function* stalledWrite(bytes) {
        yield { resourceName: names.get(bytes), data: bytes.subarray(0, 100) };
        await cancelled;
      }
      try {
        const writes = blobs.map((bytes) =>
          client.clientStream(ByteStream.write, stalledWrite(bytes), { signal }),
        );
        const outcomes = Promise.allSettled(writes);
        const request = { resourceName: `${target.instance}/blobs/${digest}` };
        const reads = [1, 2, 3, 4].map(() => client.serverStream(ByteStream.read, request, { signal }));
        await Promise.all(reads.map((read) => read.next()));
        await client.unary(Capabilities.getCapabilities, { instanceName: target.instance });
        assert.ok(countDescriptors() > idle + 1, 'the stalled calls hold no file');
        cancel.abort();
        assert.deepEqual(
          new Set((await outcomes).map(({ reason }) => reason?.code)),
          new Set([Code.CANCELLED]),
        );

        assertBytes(await eventually(() => client.read(digest, options)), large);
        await assertOpenAtMost(idle + 1 + MAX_PAUSED_WRITES);
        const retry = (bytes) =>
          client.clientStream(ByteStream.write, writeRequests(names.get(bytes), bytes));
        await Promise.all(blobs.map(retry));
        const digests = blobs.map((bytes) => digestOf(bytes));
        assert.deepEqual(await target.origin.findMissing(digests, target.originOptions), []);
      } finally {
        cancel.abort();
        client.close();
      }
      await assertOpenAtMost(idle);
    });
  });
}
