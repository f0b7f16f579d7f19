import koffi from 'koffi';
import { internal, invalidArgument, resourceExhausted } from '../base/status-error.js';
import {
  DECODED_CHUNK_BYTES,
  type FrameDecoder,
  type FramePiece,
  ZSTD_LEVEL,
  type ZstdEngine,
} from './zstd-engine.js';

/** Up to here, a trip to the thread pool costs more than the work. */
const MAX_LOOP_BYTES = 16 * 1024;
/** A small blob needs one or two steps. One that comes as a great many frames must not hold the loop. */
const MAX_LOOP_STEPS = 4;

type Native = ReturnType<ReturnType<typeof koffi.load>['func']>;

interface Library {
  readonly compress: Native;
  readonly compressBound: Native;
  readonly createContext: Native;
  readonly freeContext: Native;
  readonly decompressStream: Native;
  readonly isError: Native;
  readonly errorName: Native;
}

/** `ZSTD_inBuffer` and `ZSTD_outBuffer` have one layout. */
koffi.struct('clientd_zstd_buffer', { bytes: 'void *', size: 'size_t', position: 'size_t' });

/** Nothing if the system has no libzstd. */
export function loadLibraryZstd(fileName = 'libzstd.so.1'): ZstdEngine | undefined {
  const library = bind(fileName);
  if (!library) return undefined;
  return {
    compress: (bytes) => compress(library, bytes),
    createDecoder: (sizeBytes) => new LibraryDecoder(library, sizeBytes),
  };
}

function bind(fileName: string): Library | undefined {
  try {
    const file = koffi.load(fileName);
    return {
      compress: file.func('intptr_t ZSTD_compress(void *, size_t, const void *, size_t, int)'),
      compressBound: file.func('size_t ZSTD_compressBound(size_t)'),
      createContext: file.func('void *ZSTD_createDCtx()'),
      freeContext: file.func('size_t ZSTD_freeDCtx(void *)'),
      decompressStream: file.func(
        'intptr_t ZSTD_decompressStream(void *, _Inout_ clientd_zstd_buffer *, _Inout_ clientd_zstd_buffer *)',
      ),
      isError: file.func('unsigned int ZSTD_isError(intptr_t)'),
      errorName: file.func('const char *ZSTD_getErrorName(intptr_t)'),
    };
  } catch {
    return undefined;
  }
}

/** Two calls at a time: koffi refuses more than a few hundred, and LMDB needs the pool's other threads. */
const lanes: Promise<unknown>[] = [Promise.resolve(), Promise.resolve()];

function callOffLoop(native: Native, args: unknown[]): Promise<number> {
  const start = (): Promise<number> =>
    new Promise((resolve, reject) => {
      native.async(...args, (error: Error | null, result: number) =>
        error ? reject(error) : resolve(result),
      );
    });
  const result = Promise.resolve(lanes.shift()).then(start);
  lanes.push(result.catch(() => {}));
  return result;
}

async function compress(library: Library, bytes: Uint8Array): Promise<Uint8Array> {
  const frame = Buffer.allocUnsafe(library.compressBound(bytes.length) as number);
  const args = [frame, frame.length, bytes, bytes.length, ZSTD_LEVEL];
  const result =
    bytes.length <= MAX_LOOP_BYTES
      ? (library.compress(...args) as number)
      : await callOffLoop(library.compress, args);
  // Naming `bytes` here also keeps it from the collector while the thread reads it.
  if (library.isError(result)) {
    throw internal(`compressing ${bytes.length} bytes failed: ${library.errorName(result)}`);
  }
  return frame.subarray(0, result);
}

class LibraryDecoder implements FrameDecoder {
  private readonly context: unknown;
  /** What is left of the last buffer, so that small pieces share one. */
  private space = Buffer.alloc(0);
  private loopStepsLeft: number;

  constructor(
    private readonly library: Library,
    private readonly sizeBytes: number,
  ) {
    this.context = library.createContext();
    if (!this.context) throw resourceExhausted('there is no memory for a zstd decoder');
    this.loopStepsLeft = sizeBytes <= MAX_LOOP_BYTES ? MAX_LOOP_STEPS : 0;
  }

  async *decode({ bytes }: FramePiece): AsyncIterable<Uint8Array> {
    const { decompressStream, isError, errorName } = this.library;
    let position = 0;
    for (;;) {
      if (this.space.length === 0) {
        this.space = Buffer.allocUnsafe(Math.min(this.sizeBytes + 1, DECODED_CHUNK_BYTES));
      }
      const output = { bytes: this.space, size: this.space.length, position: 0 };
      const input = { bytes, size: bytes.length, position };
      const args = [this.context, output, input];
      const result =
        this.loopStepsLeft-- > 0
          ? (decompressStream(...args) as number)
          : await callOffLoop(decompressStream, args);
      if (isError(result)) throw invalidArgument(`the zstd data is damaged (${errorName(result)})`);
      const chunk = this.space.subarray(0, output.position);
      this.space = this.space.subarray(output.position);
      position = input.position;
      if (chunk.length > 0) yield chunk;
      // With its output full, it may hold more, unless it says that the frame is over.
      if (position === bytes.length && (this.space.length > 0 || result === 0)) return;
    }
  }

  close(): void {
    this.library.freeContext(this.context);
  }
}
