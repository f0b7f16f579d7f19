// The thread that writes notifications. It is given batches of them, and answers each with its first error.
import { writeSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';

const fd = workerData as number;

/** The kernel does not hold the node, or the mount is gone. Either way, it shows nothing stale. */
const HARMLESS = new Set(['ENOENT', 'ENOTDIR', 'ENODEV', 'ENOTCONN']);

parentPort?.on('message', (batch: Uint8Array) => {
  const lengths = new DataView(batch.buffer, batch.byteOffset);
  let failure: string | undefined;
  for (let start = 0; start < batch.length; start += lengths.getUint32(start, true)) {
    try {
      writeSync(fd, batch, start, lengths.getUint32(start, true));
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      if (!HARMLESS.has(code ?? '')) failure ??= message;
    }
  }
  parentPort?.postMessage(failure);
});
