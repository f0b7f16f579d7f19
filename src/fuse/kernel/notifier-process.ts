// The process that writes notifications. It is given batches of them, and ends when the daemon does.
import { writeSync } from 'node:fs';

export interface NotifierReply {
  /** The first error. */
  readonly failure: string | undefined;
  /** The positions in the batch of those about a node or a name that the kernel does not hold. */
  readonly unknown: readonly number[];
}

const CONNECTION_FD = 3;

/** The node is no folder any more, or the mount is gone. Either way, the kernel shows nothing stale. */
const HARMLESS = new Set(['ENOTDIR', 'ENODEV', 'ENOTCONN']);

process.title = 'clientd-notifier';
process.on('message', (batch: Buffer) => {
  const unknown: number[] = [];
  let failure: string | undefined;
  for (let start = 0, index = 0; start < batch.length; start += batch.readUInt32LE(start), index++) {
    try {
      writeSync(CONNECTION_FD, batch, start, batch.readUInt32LE(start));
    } catch (error) {
      const { code = '', message } = error as NodeJS.ErrnoException;
      if (code === 'ENOENT') unknown.push(index);
      else if (!HARMLESS.has(code)) failure ??= message;
    }
  }
  process.send?.({ failure, unknown } satisfies NotifierReply, () => {});
});
// Most writes may end in ENOENT, and a stack would cost more than the write.
Error.stackTraceLimit = 0;
