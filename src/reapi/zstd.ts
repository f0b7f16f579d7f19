import { invalidArgument } from '../base/status-error.js';
import type { ZstdEngine } from './zstd-engine.js';
import { ZstdFrames } from './zstd-frames.js';
import { loadLibraryZstd } from './zstd-library.js';
import { loadZlibZstd } from './zstd-zlib.js';

const MAX_FRAME_CONTENT_BYTES = 512 * 1024;
/** Below this, a frame's own bytes outweigh the gain. */
const MIN_WORTHWHILE_BYTES = 100;

type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** Compresses and decompresses blobs, in bounded memory. */
export class Zstd {
  private static loaded: { zstd: Zstd | undefined } | undefined;

  constructor(private readonly engine: ZstdEngine) {}

  /** Nothing if neither Node nor the system has zstd. */
  static available(): Zstd | undefined {
    if (!Zstd.loaded) {
      const engine = loadZlibZstd() ?? loadLibraryZstd();
      Zstd.loaded = { zstd: engine && new Zstd(engine) };
    }
    return Zstd.loaded.zstd;
  }

  /** For the compressor that a request names. */
  static named(compressor: string): Zstd {
    if (compressor !== 'zstd') throw invalidArgument(`the compressor ${compressor} is not supported`);
    const zstd = Zstd.available();
    if (zstd) return zstd;
    throw invalidArgument('the compressor zstd needs Node 22.15 or the system package libzstd1');
  }

  /** A frame for each chunk: nothing waits for more input, and an idle stream holds no native memory. */
  async *compress(chunks: Chunks): AsyncIterable<Uint8Array> {
    let isEmpty = true;
    for await (const chunk of chunks) {
      for (let start = 0; start < chunk.length; start += MAX_FRAME_CONTENT_BYTES) {
        isEmpty = false;
        yield await this.engine.compress(chunk.subarray(start, start + MAX_FRAME_CONTENT_BYTES));
      }
    }
    if (isEmpty) yield await this.engine.compress(Buffer.alloc(0));
  }

  /** One frame, or nothing if it would be no smaller. */
  async shrink(bytes: Uint8Array): Promise<Uint8Array | undefined> {
    if (bytes.length < MIN_WORTHWHILE_BYTES) return undefined;
    const frame = await this.engine.compress(bytes);
    return frame.length < bytes.length ? frame : undefined;
  }

  /**
   * Gives exactly `sizeBytes`, or fails with INVALID_ARGUMENT. The last chunk waits for the input to end well, so
   * that bad data is never whole anywhere.
   */
  async *decompress(chunks: Chunks, sizeBytes: number): AsyncIterable<Uint8Array> {
    const frames = new ZstdFrames(sizeBytes);
    const decoder = this.engine.createDecoder(sizeBytes);
    let leftBytes = sizeBytes;
    let last: Uint8Array | undefined;
    try {
      for await (const chunk of chunks) {
        for (const piece of frames.split(chunk)) {
          for await (const plain of decoder.decode(piece)) {
            leftBytes -= plain.length;
            if (leftBytes < 0) throw invalidArgument(`the zstd data holds more than ${sizeBytes} bytes`);
            if (leftBytes > 0) yield plain;
            else last = plain;
          }
        }
      }
    } finally {
      decoder.close();
    }
    frames.end();
    if (leftBytes > 0) {
      throw invalidArgument(`the zstd data holds ${sizeBytes - leftBytes} bytes, not ${sizeBytes}`);
    }
    if (last) yield last;
  }

  /** The caller must have bounded `sizeBytes`. */
  async expand(compressed: Uint8Array, sizeBytes: number): Promise<Uint8Array> {
    const parts: Uint8Array[] = [];
    for await (const part of this.decompress([compressed], sizeBytes)) parts.push(part);
    return parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts);
  }
}
