import { Worker } from 'node:worker_threads';
import { StatusError, internal } from '../../base/status-error.js';
import type { Invalidation, KernelCache } from '../../vfs/kernel-view.js';
import { NotifyCode, OUT_HEADER_BYTES } from './protocol.js';

const BODY_BYTES = { inode: 24, entry: 16 } as const;

/**
 * Tells the kernel what to drop from its caches. A notification can block behind a request that we have yet to
 * answer, so they are written by a thread of their own, started when the first is due.
 */
export class Notifier implements KernelCache {
  private thread: Worker | undefined;
  /** One for each batch that the thread has, in order. Each has a caller waiting, which bounds them. */
  private readonly waiters: ((failure: StatusError | undefined) => void)[] = [];
  private lastBatch: Promise<unknown> = Promise.resolve();
  private isClosed = false;

  constructor(private readonly fd: number) {}

  async invalidate(invalidations: readonly Invalidation[]): Promise<void> {
    if (this.isClosed) return;
    const batch = encode(invalidations);
    const written = new Promise<StatusError | undefined>((resolve) => this.waiters.push(resolve));
    this.lastBatch = written;
    (this.thread ??= this.startThread()).postMessage(batch, [batch.buffer]);
    const failure = await written;
    if (failure) throw failure.during("invalidating the kernel's caches");
  }

  /** Requests must still be answered meanwhile, or a notification could wait for ever. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.lastBatch;
    await this.thread?.terminate();
  }

  private startThread(): Worker {
    const thread = new Worker(new URL('./notifier-thread.js', import.meta.url), {
      workerData: this.fd,
      execArgv: [],
      trackUnmanagedFds: false,
      resourceLimits: { maxYoungGenerationSizeMb: 1 },
    });
    thread.on('message', (failure?: string) =>
      this.waiters.shift()?.(failure ? internal(failure) : undefined),
    );
    thread.on('error', (error) => {
      this.thread = undefined;
      for (const waiter of this.waiters.splice(0)) waiter(StatusError.from(error));
    });
    return thread;
  }
}

function lengthOf(invalidation: Invalidation): number {
  const body =
    invalidation.kind === 'entry' ? BODY_BYTES.entry + invalidation.name.length + 1 : BODY_BYTES.inode;
  return OUT_HEADER_BYTES + body;
}

function encode(invalidations: readonly Invalidation[]): Buffer<ArrayBuffer> {
  const batch = Buffer.from(new ArrayBuffer(invalidations.reduce((sum, one) => sum + lengthOf(one), 0)));
  let start = 0;
  for (const invalidation of invalidations) {
    const body = start + OUT_HEADER_BYTES;
    batch.writeUInt32LE(lengthOf(invalidation), start);
    if (invalidation.kind === 'entry') {
      batch.writeInt32LE(NotifyCode.INVAL_ENTRY, start + 4);
      batch.writeUIntLE(invalidation.parent, body, 6);
      batch.writeUInt32LE(invalidation.name.length, body + 8);
      batch.write(invalidation.name, body + BODY_BYTES.entry, 'latin1');
    } else {
      batch.writeInt32LE(NotifyCode.INVAL_INODE, start + 4);
      batch.writeUIntLE(invalidation.id, body, 6);
      // A negative offset spares the pages. Offset and length zero mean all of them.
      if (invalidation.kind === 'attributes') batch.writeBigInt64LE(-1n, body + 8);
    }
    start += lengthOf(invalidation);
  }
  return batch;
}
