import { type Readable, addAbortSignal } from 'node:stream';
import { failedPrecondition } from '../../../base/status-error.js';
import type { Call } from '../../../reapi/call.js';
import type { ObjectBody } from '../object-store.js';
import { transportError } from './cloud-error.js';

export interface Download {
  readonly stream: Readable;
  readonly contentLength: number | undefined;
  readonly contentRange: string | undefined;
}

/** The answer to a GET from `offset` on. It ends with the call, whether or not it is read. */
export function responseBody(download: Download, offset: number, call: Call): ObjectBody {
  const { stream, contentLength, contentRange } = download;
  // Until the reader starts, a failure would find no listener. The reader still meets it.
  addAbortSignal(
    call.signal,
    stream.on('error', () => {}),
  );
  if (offset > 0 && !contentRange?.startsWith(`bytes ${offset}-`)) {
    stream.destroy();
    throw failedPrecondition('the server ignored the range that was asked for');
  }
  async function* read(): AsyncIterable<Uint8Array> {
    try {
      yield* stream as AsyncIterable<Uint8Array>;
    } catch (cause) {
      throw transportError(cause, call);
    }
  }
  return { sizeBytes: contentLength === undefined ? undefined : offset + contentLength, chunks: read() };
}
