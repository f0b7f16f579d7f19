import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { StatusError, internal, unavailable } from '../../base/status-error.js';
import type { Invalidation, KernelCache } from '../../vfs/kernel-view.js';
import type { NotifierReply } from './notifier-process.js';
import { NotifyCode, OUT_HEADER_BYTES } from './protocol.js';

const BODY_BYTES = { inode: 24, entry: 16 } as const;

/**
 * Tells the kernel what to drop from its caches. A notification can block behind a request that we have yet to
 * answer, and not even SIGKILL ends that. In a thread, it would keep a killed daemon from dying and so its
 * successor from starting. So a process of their own writes them, started when the first is due.
 */
export class Notifier implements KernelCache {
  private child: ChildProcess | undefined;
  /** One for each batch that the process has, in order. Each has a caller waiting, which bounds them. */
  private readonly waiters: ((outcome: NotifierReply | StatusError) => void)[] = [];
  private lastBatch: Promise<unknown> = Promise.resolve();
  private state: 'open' | 'unmounting' | 'left' = 'open';

  constructor(private readonly fd: number) {}

  async invalidate(invalidations: readonly Invalidation[]): Promise<void> {
    await this.write(invalidations);
  }

  /** The kernel refuses to invalidate a node that it does not hold. */
  async findForgotten(ids: readonly number[]): Promise<number[]> {
    const unknown = new Set(await this.write(ids.map((id) => ({ kind: 'attributes', id }))));
    return ids.filter((_, index) => unknown.has(index));
  }

  /** Requests must still be answered meanwhile, or a notification could wait for ever. */
  async close(): Promise<void> {
    this.state = 'unmounting';
    await this.lastBatch;
    const { child } = this;
    if (child?.kill('SIGKILL')) await once(child, 'exit');
  }

  /** For a mount that stays: what is not yet written fails, and is the next daemon's to write. */
  leave(): void {
    this.state = 'left';
    if (this.child?.connected) this.child.disconnect();
    this.child?.unref();
    this.failAll(unavailable('the daemon is stopping'));
  }

  private async write(invalidations: readonly Invalidation[]): Promise<readonly number[]> {
    if (this.state === 'unmounting') return [];
    if (this.state === 'left') throw unavailable('the daemon is stopping');
    const child = (this.child ??= this.startProcess());
    const written = new Promise<NotifierReply | StatusError>((resolve) => this.waiters.push(resolve));
    this.lastBatch = written;
    // A process that could not be started has no channel, and reports its error next.
    if (child.connected) child.send(encode(invalidations));
    const outcome = await written;
    if (outcome instanceof StatusError) throw outcome.during("invalidating the kernel's caches");
    if (outcome.failure) throw internal(outcome.failure).during("invalidating the kernel's caches");
    return outcome.unknown;
  }

  private startProcess(): ChildProcess {
    const child = fork(new URL('./notifier-process.js', import.meta.url), {
      execArgv: ['--max-semi-space-size=1'],
      env: { LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH },
      // Out of reach of Ctrl-C, which is the daemon's to act on.
      detached: true,
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'ignore', this.fd, 'ipc'],
    });
    const fail = (error: StatusError): void => {
      if (this.child !== child) return;
      child.kill('SIGKILL');
      this.failAll(error);
    };
    child.on('message', (reply: NotifierReply) => this.child === child && this.waiters.shift()?.(reply));
    child.on('error', (error) => fail(StatusError.from(error)));
    child.on('exit', (code, signal) => fail(unavailable(`the notifier ended with ${signal ?? code}`)));
    return child;
  }

  private failAll(error: StatusError): void {
    this.child = undefined;
    for (const waiter of this.waiters.splice(0)) waiter(error);
  }
}

function lengthOf(invalidation: Invalidation): number {
  const body =
    invalidation.kind === 'entry' ? BODY_BYTES.entry + invalidation.name.length + 1 : BODY_BYTES.inode;
  return OUT_HEADER_BYTES + body;
}

function encode(invalidations: readonly Invalidation[]): Buffer {
  const batch = Buffer.alloc(invalidations.reduce((sum, one) => sum + lengthOf(one), 0));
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
