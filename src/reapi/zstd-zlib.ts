import type { Transform } from 'node:stream';
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { invalidArgument } from '../base/status-error.js';
import {
  DECODED_CHUNK_BYTES,
  type FrameDecoder,
  type FramePiece,
  ZSTD_LEVEL,
  type ZstdEngine,
} from './zstd-engine.js';

const ZSTD_C_COMPRESSION_LEVEL = 100;
/** Room for a frame's headers, so that bytes that do not shrink still fit in one buffer. */
const SLACK_BYTES = 256;

/** What Node 22.15 added. */
interface ZlibZstd {
  zstdCompress: (bytes: Uint8Array, options: object, done: (error: unknown, frame: Buffer) => void) => void;
  createZstdDecompress: (options: object) => Transform;
}

/** Nothing if this Node has no zstd. */
export function loadZlibZstd(): ZstdEngine | undefined {
  const { zstdCompress, createZstdDecompress } = zlib as Partial<ZlibZstd>;
  if (!zstdCompress || !createZstdDecompress) return undefined;
  const compress = promisify(zstdCompress);
  const params = { [ZSTD_C_COMPRESSION_LEVEL]: ZSTD_LEVEL };
  const chunkSizeFor = (sizeBytes: number): number => Math.min(sizeBytes, DECODED_CHUNK_BYTES) + SLACK_BYTES;
  return {
    compress: (bytes) =>
      compress(bytes, { params, pledgedSrcSize: bytes.length, chunkSize: chunkSizeFor(bytes.length) }),
    createDecoder: (sizeBytes) =>
      new ZlibDecoder(() => createZstdDecompress({ chunkSize: chunkSizeFor(sizeBytes) })),
  };
}

/** A stream for each frame, since Node's may stop after its first. */
class ZlibDecoder implements FrameDecoder {
  private stream: Transform | undefined;
  private wake = (): void => {};

  constructor(private readonly createStream: () => Transform) {}

  async *decode({ bytes, endsFrame }: FramePiece): AsyncIterable<Uint8Array> {
    const wake = (): void => this.wake();
    const stream = (this.stream ??= this.createStream().on('readable', wake).on('error', wake));
    let isConsumed = false;
    stream.write(bytes, () => {
      isConsumed = true;
      wake();
    });
    for (;;) {
      if (stream.errored) throw invalidArgument(`the zstd data is damaged (${stream.errored.message})`);
      const chunk = stream.read() as Buffer | null;
      if (chunk) yield chunk;
      else if (isConsumed) break;
      else await new Promise<void>((resolve) => (this.wake = resolve));
    }
    if (endsFrame) this.close();
  }

  close(): void {
    this.stream?.destroy();
    this.stream = undefined;
  }
}
