import { constants } from 'node:os';
import type { Log } from '../../base/log.js';
import type { FileSystem } from '../../vfs/file-system.js';
import { toErrno } from '../errno.js';
import { isBeingStopped } from './interruption.js';
import { type Answer, type Operation, createOperations } from './operations.js';
import { Opcode } from './protocol.js';
import { Reply } from './reply.js';
import type { Request } from './request.js';

const { EINTR, EIO, ENOSYS } = constants.errno;
const INTERRUPT_CHECK_MS = 200;

/** A request that waits, mostly for a download. The kernel bounds how many there are. */
interface Waiting {
  readonly pid: number;
  interruptCheck?: NodeJS.Timeout;
}

/** Answers the kernel's requests. It knows nothing of the descriptor that they come through. */
export class Session {
  private readonly operations: ReadonlyMap<number, Operation>;
  private readonly reply = new Reply();
  private readonly waiting = new Map<bigint, Waiting>();
  private isRefusing = false;

  constructor(
    private readonly fs: FileSystem,
    private readonly send: (reply: Uint8Array[]) => void,
    private readonly log: Log,
  ) {
    this.operations = createOperations(fs);
  }

  handle(request: Request): void {
    const { opcode, unique, nodeId } = request;
    try {
      if (this.handleUnanswered(opcode, request)) return;
      const operation = this.operations.get(opcode);
      if (!operation || this.isRefusing) return this.fail(unique, operation ? EIO : ENOSYS);
      const answer = operation(request);
      if (answer instanceof Promise) this.await(unique, nodeId, request.pid, answer);
      else this.answer(unique, answer);
    } catch (error) {
      this.failWith(unique, nodeId, error);
    }
  }

  answer(unique: bigint, answer: Answer): void {
    answer(this.reply.reset());
    this.send(this.reply.finish(unique, 0));
  }

  /** Fails the requests that wait and all that come later, so that nothing in the kernel waits for us. */
  refuseAll(): void {
    this.isRefusing = true;
    for (const unique of [...this.waiting.keys()]) this.giveUp(unique, EIO);
  }

  private handleUnanswered(opcode: number, request: Request): boolean {
    switch (opcode) {
      case Opcode.FORGET:
        this.fs.forget(request.nodeId, request.uint64(0));
        return true;
      case Opcode.BATCH_FORGET:
        for (let left = request.uint32(0), at = 8; left > 0; left--, at += 16) {
          this.fs.forget(request.uint64(at), request.uint64(at + 8));
        }
        return true;
      case Opcode.INTERRUPT:
        this.interrupt(request.uniqueAt(0));
        return true;
      default:
        return false;
    }
  }

  private await(unique: bigint, nodeId: number, pid: number, pending: Promise<Answer>): void {
    const waiting: Waiting = { pid };
    this.waiting.set(unique, waiting);
    pending
      .then((answer) => {
        if (this.waiting.has(unique)) this.answer(unique, answer);
      })
      .catch((error: unknown) => {
        if (this.waiting.has(unique)) this.failWith(unique, nodeId, error);
      })
      .finally(() => {
        clearInterval(waiting.interruptCheck);
        this.waiting.delete(unique);
      });
  }

  /**
   * The kernel reports any signal, once, and most programs do not expect EINTR from a file. So the request goes
   * on until its program is being killed, which it cannot be while it waits for us.
   */
  private interrupt(unique: bigint): void {
    const waiting = this.waiting.get(unique);
    if (!waiting || waiting.interruptCheck) return;
    const check = (): void => {
      if (isBeingStopped(waiting.pid)) this.giveUp(unique, EINTR);
    };
    waiting.interruptCheck = setInterval(check, INTERRUPT_CHECK_MS);
    check();
  }

  private giveUp(unique: bigint, errno: number): void {
    clearInterval(this.waiting.get(unique)?.interruptCheck);
    if (this.waiting.delete(unique)) this.fail(unique, errno);
  }

  private failWith(unique: bigint, nodeId: number, error: unknown): void {
    this.fail(
      unique,
      toErrno(error, this.log, () => this.fs.pathOf(nodeId)),
    );
  }

  private fail(unique: bigint, errno: number): void {
    this.send(this.reply.reset().finish(unique, -errno));
  }
}
