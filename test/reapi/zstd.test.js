import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { loadLibraryZstd } from '#clientd/reapi/zstd-library.js';
import { loadZlibZstd } from '#clientd/reapi/zstd-zlib.js';
import { Zstd } from '#clientd/reapi/zstd.js';
import { noise } from '../fixtures/blobs.js';
import { skip } from '../fixtures/tools.js';

const MIB = 1024 * 1024;
const refusal = (message) => ({ code: Code.INVALID_ARGUMENT, message });
const text = (seed, sizeBytes) => Buffer.from(noise(seed, sizeBytes).toString('hex').slice(0, sizeBytes));

async function join(chunks) {
  const parts = [];
  for await (const part of chunks) parts.push(part);
  return Buffer.concat(parts);
}

function* cut(bytes, stepBytes) {
  for (let start = 0; start < bytes.length; start += stepBytes)
    yield bytes.subarray(start, start + stepBytes);
}

function skippable(lengthBytes) {
  const frame = Buffer.alloc(8 + lengthBytes, 0xfd);
  frame.writeUInt32LE(0x184d2a50 + (lengthBytes % 16));
  frame.writeUInt32LE(lengthBytes, 4);
  return frame;
}

/** A frame of zeros, as blocks of 128 KiB that take four bytes each. */
function zeros(blocks, windowLog = 17) {
  const body = Array.from({ length: blocks }, (_, i) => [i === blocks - 1 ? 3 : 2, 0, 0x10, 0]);
  return Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0, (windowLog - 10) << 3, ...body.flat()]);
}

it('finds no zstd in a library that is not there', () => {
  assert.equal(loadLibraryZstd('libclientd-absent.so'), undefined);
});

for (const [name, engine] of Object.entries({ libzstd: loadLibraryZstd(), 'node:zlib': loadZlibZstd() })) {
  describe(`zstd from ${name}`, () => {
    before(function () {
      if (!engine) skip(this, `this system has no zstd in ${name}`);
    });
    const zstd = new Zstd(engine);

    it('restores any frames, with skippable ones between, however they are cut', async () => {
      const part = fc.record({ size: fc.oneof(fc.nat(300), fc.nat(70_000)), skip: fc.option(fc.nat(20)) });
      const restores = async (parts, pieces) => {
        const plain = parts.map(({ size }, index) => text(index, size));
        const frames = [];
        for (const [index, { skip }] of parts.entries()) {
          frames.push(await join(zstd.compress([plain[index]])), ...(skip === null ? [] : [skippable(skip)]));
        }
        const [stream, expected] = [Buffer.concat(frames), Buffer.concat(plain)];
        const chunks = cut(stream, Math.ceil(stream.length / pieces));
        assert.ok(expected.equals(await join(zstd.decompress(chunks, expected.length))));
      };
      const property = fc.asyncProperty(
        fc.array(part, { maxLength: 4 }),
        fc.integer({ min: 1, max: 150 }),
        restores,
      );
      await fc.assert(property, { seed: 4, numRuns: 60 });
    });

    it('agrees with the zstd program', async function () {
      const plain = Buffer.concat([text(1, 2 * MIB), Buffer.alloc(MIB), noise(2, 300_000)]);
      const program = (args, input) => execFileSync('zstd', args, { input, maxBuffer: 8 * MIB });
      try {
        program(['--version']);
      } catch {
        this.test.title += ' (which is not installed)';
        this.skip();
      }
      assert.ok(plain.equals(program(['-d'], await join(zstd.compress([plain])))));
      for (const args of [['-3'], ['--no-check'], ['--long=27'], [`--stream-size=${plain.length}`]]) {
        assert.ok(plain.equals(await join(zstd.decompress(cut(program(args, plain), 50_001), plain.length))));
      }
    });

    it('refuses a frame that is cut anywhere, garbage, damage and a wrong size', async () => {
      const frame = await zstd.shrink(text(1, 200));
      for (let end = 0; end < frame.length; end++) {
        await assert.rejects(zstd.expand(frame.subarray(0, end), 200), refusal(/zstd data/));
      }
      for (const tail of ['x', 'garbage', skippable(9).subarray(0, 12)]) {
        const stream = Buffer.concat([frame, Buffer.from(tail)]);
        await assert.rejects(zstd.expand(stream, 200), refusal(/not a frame|middle of a frame/));
      }
      await assert.rejects(zstd.expand(Buffer.from(frame).fill(0xff, 10), 200), refusal(/damaged/));
      await assert.rejects(zstd.expand(frame, 199), refusal(/more than 199/));
      await assert.rejects(zstd.expand(frame, 201), refusal(/200 bytes, not 201/));
    });

    it('stops a bomb at the declared size, and refuses a huge window', async () => {
      assert.ok(Buffer.alloc(MIB).equals(await zstd.expand(zeros(8), MIB)));
      await assert.rejects(zstd.expand(zeros(80_000), MIB), refusal(/more than/));
      await assert.rejects(join(zstd.decompress([zeros(8192, 27)], 1024 * MIB)), refusal(/window/));
    });

    it('frees its decoder when the reader leaves or the source fails', async () => {
      let openCount = 0;
      const createDecoder = (sizeBytes) => {
        const decoder = engine.createDecoder(sizeBytes);
        openCount++;
        return { decode: (piece) => decoder.decode(piece), close: () => (openCount--, decoder.close()) };
      };
      const counted = new Zstd({ createDecoder });
      const chunks = counted.decompress([zeros(64)], 8 * MIB)[Symbol.asyncIterator]();
      await chunks.next();
      assert.equal(openCount, 1);
      await Promise.all([chunks.next(), chunks.return()]);
      function* failing() {
        yield zeros(64).subarray(0, 30);
        throw new Error('gone');
      }
      await assert.rejects(join(counted.decompress(failing(), 8 * MIB)), /gone/);
      assert.equal(openCount, 0);
    });

    it('serves 600 blobs at once', async () => {
      const plain = text(1, 20_000);
      const roundTrip = async () => zstd.expand(await zstd.shrink(plain), plain.length);
      for (const copy of await Promise.all(Array.from({ length: 600 }, roundTrip)))
        assert.ok(plain.equals(copy));
    });
  });
}
