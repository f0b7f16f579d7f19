import { once } from 'node:events';
import { type Readable, type Writable, getDefaultHighWaterMark, setDefaultHighWaterMark } from 'node:stream';

/** Takes the next request only when the stream has room for it. */
export async function writeAll<T>(
  requests: AsyncIterable<T>,
  stream: Writable,
  signal: AbortSignal,
): Promise<void> {
  for await (const request of requests) {
    if (signal.aborted) return;
    if (!stream.write(request)) await once(stream, 'drain', { signal });
  }
  stream.end();
}

/**
 * Opens a grpc-js stream that reads one response ahead, for which it has no option. Sixteen, of a megabyte each,
 * wait long enough to reach V8's old generation, which only a full collection frees.
 */
export function withShortQueue<Stream extends Readable>(open: () => Stream): Stream {
  const usual = getDefaultHighWaterMark(true);
  setDefaultHighWaterMark(true, 1);
  try {
    return open();
  } finally {
    setDefaultHighWaterMark(true, usual);
  }
}

/** Every response of a grpc-js stream, and only then its failure. Node's own iterator drops those it has buffered. */
export async function* readAll<T>(stream: Readable): AsyncIterable<T> {
  let failure: Error | undefined;
  let hasStatus = false;
  let wake = (): void => {};
  stream.on('readable', () => wake());
  stream.on('error', (error) => (failure = error));
  stream.on('status', () => {
    hasStatus = true;
    wake();
  });
  for (;;) {
    const response = stream.read() as T | null;
    if (response !== null) yield response;
    else if (failure) throw failure;
    else if (hasStatus) return;
    else await new Promise<void>((resolve) => (wake = resolve));
  }
}
