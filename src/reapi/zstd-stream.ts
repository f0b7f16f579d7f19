import { failedPrecondition } from '../base/status-error.js';
import type { ZstdEngine } from './zstd-engine.js';
import { ZstdFrames } from './zstd-frames.js';
import { loadLibraryZstd } from './zstd-library.js';
import { loadZlibZstd } from './zstd-zlib.js';

let engine: ZstdEngine | undefined;

/** Unlike a blob, such a stream has no known size: the caller must stop when it has had enough. */
export async function* decompressStream(chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  engine ??= loadZlibZstd() ?? loadLibraryZstd();
  if (!engine) throw failedPrecondition('zstd needs Node 22.15 or the system package libzstd1');
  const frames = new ZstdFrames(Infinity);
  const decoder = engine.createDecoder(Infinity);
  try {
    for await (const chunk of chunks) {
      for (const piece of frames.split(chunk)) yield* decoder.decode(piece);
    }
  } finally {
    decoder.close();
  }
  frames.end();
}
