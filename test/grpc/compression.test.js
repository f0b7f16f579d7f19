import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { Code } from '#clientd/base/status-error.js';
import { re } from '#clientd/reapi/messages.js';
import { ByteStream, ContentAddressableStorage } from '#clientd/reapi/methods.js';
import { Zstd } from '#clientd/reapi/zstd.js';
import { MIB, assertBytes, blobOf } from '../cache/rig.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';

const INVALID = { code: Code.INVALID_ARGUMENT };
const textBlob = (sizeBytes) => blobOf(Buffer.from(randomBytes(sizeBytes / 2).toString('hex')));

for (const instance of ['local', 'far']) {
  describe(`zstd on the socket, to ${instance}`, () => {
    let cluster, daemon, client, zstd;

    before(async () => {
      zstd = Zstd.named('zstd');
      cluster = instance === 'far' ? await startDaemon({ config: { mount: false } }) : undefined;
      daemon = await startDaemon({ config: { mount: false, clusters: cluster && { far: cluster.url } } });
      client = connect(daemon.socketPath);
    });
    after(async () => {
      client?.close();
      await Promise.all([daemon?.close(), cluster?.close()]);
    });

    const uploadName = (digest) => `${instance}/uploads/u/compressed-blobs/zstd/${digest}`;
    const status = async (digest) => {
      const answer = await client.unary(ByteStream.queryWriteStatus, { resourceName: uploadName(digest) });
      return [answer.committedSize, answer.complete];
    };
    async function write(digest, offset, data, finishWrite = true) {
      const requests = [
        { resourceName: uploadName(digest), writeOffset: offset, data: data.subarray(0, 9) },
        { writeOffset: offset + 9, data: data.subarray(9), finishWrite },
      ];
      return (await client.clientStream(ByteStream.write, requests)).committedSize;
    }

    it('resumes a write at a plain offset, and reads from one', async () => {
      const { digest, bytes } = textBlob(MIB);
      const head = await zstd.shrink(bytes.subarray(0, 400_000));
      await assert.rejects(write(digest, 0, head, false), /without finish_write/);
      assert.deepEqual(await status(digest), [400_000, false]);
      const tail = await zstd.shrink(bytes.subarray(400_000));
      assert.equal(await write(digest, 400_000, tail), 400_000 + tail.length);
      assert.deepEqual(await status(digest), [MIB, true]);
      assert.equal(await write(digest, 400_000, tail), -1);

      const resourceName = `${instance}/compressed-blobs/zstd/${digest}`;
      const responses = await client.collect(ByteStream.read, { resourceName, readOffset: 7 });
      assertBytes(
        await zstd.expand(Buffer.concat(responses.map(({ data }) => data)), MIB - 7),
        bytes.subarray(7),
      );
      await assert.rejects(client.collect(ByteStream.read, { resourceName, readLimit: 1 }), INVALID);
    });

    it('keeps nothing of a write with trailing garbage', async () => {
      const { digest, bytes } = textBlob(MIB);
      await assert.rejects(
        write(digest, 0, Buffer.concat([await zstd.shrink(bytes), Buffer.from('junk')])),
        INVALID,
      );
      assert.deepEqual(await status(digest), [0, false]);
    });

    it('fails a bad entry of a batch alone, and bounds the plain total', async () => {
      const [good, bad] = [textBlob(2000), textBlob(1000)];
      const entry = { data: await zstd.shrink(good.bytes), compressor: re.Compressor.Value.ZSTD };
      const update = (digests) =>
        client.unary(ContentAddressableStorage.batchUpdateBlobs, {
          instanceName: instance,
          requests: digests.map((digest) => ({ ...entry, digest })),
        });
      const { responses } = await update([bad.digest.toMessage(), good.digest.toMessage()]);
      assert.deepEqual(
        responses.map((response) => response.status.code),
        [Code.INVALID_ARGUMENT, Code.OK],
      );
      assertBytes(await client.read(good.digest, { instance }), good.bytes);
      await assert.rejects(update([{ hash: bad.digest.hash, sizeBytes: 1024 * MIB }]), /over the limit/);
    });
  });
}
