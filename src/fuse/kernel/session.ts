import { constants } from 'node:os';
import type { Log } from '../../base/log.js';
import { type Awaitable, andThen } from '../../vfs/attributes.js';
import type { FileSystem } from '../../vfs/file-system.js';
import type { Counter } from '../../vfs/mount-meters.js';
import { toErrno } from '../errno.js';
import { isBeingStopped } from './interruption.js';
import { type Answer, type Operation, createOperations, createRepeats } from './operations.js';
import { NotifyCode, Opcode, RESENT_BIT } from './protocol.js';
import { Reply } from './reply.js';
import type { Request } from './request.js';

const { EINTR, EIO, ENOSYS } = constants.errno;
const UNANSWERED = new Set<number>([Opcode.FORGET, Opcode.BATCH_FORGET, Opcode.INTERRUPT]);
const INTERRUPT_CHECK_MS = 200;
/** What the journal keeps of a request's `unique`. */
const REQUEST_NUMBER_BITS = 48;

/** A request that waits, mostly for a download. The kernel bounds how many there are. */
interface Waiting {
  readonly pid: number;
  readonly startMs: number;
  interruptCheck?: NodeJS.Timeout;
}

/** Answers the kernel's requests. It knows nothing of the descriptor that they come through. */
export class Session {
  private readonly operations: ReadonlyMap<number, Operation>;
  private readonly repeats: ReadonlyMap<number, Operation>;
  private readonly reply = new Reply();
  private readonly waiting = new Map<bigint, Waiting>();
  private readonly counters = new Map<number, Counter>();
  private readonly otherCounter: Counter;
  private isRefusing = false;

  constructor(
    private readonly fs: FileSystem,
    private readonly send: (reply: Uint8Array[]) => void,
    private readonly log: Log,
  ) {
    this.operations = createOperations(fs);
    this.repeats = createRepeats(fs);
    for (const [name, opcode] of Object.entries(Opcode))
      this.counters.set(opcode, fs.meters.counterOf(name.toLowerCase()));
    this.otherCounter = fs.meters.counterOf('other');
  }

  handle(request: Request): void {
    (this.counters.get(request.opcode) ?? this.otherCounter).count++;
    this.dispatch(request);
  }

  private dispatch(request: Request): void {
    const { opcode, unique, nodeId } = request;
    const { meters } = this.fs;
    meters.threadId = request.pid;
    try {
      if (this.handleUnanswered(opcode, request)) return;
      const operation = this.operations.get(opcode);
      if (!operation || this.isRefusing) return this.fail(unique, operation ? EIO : ENOSYS);
      const reviving = this.revive(request);
      if (reviving instanceof Promise) return this.handleAfter(reviving, request.copy());
      const answer = this.perform(operation, request, unique);
      if (answer instanceof Promise)
        this.await(unique, nodeId, request.pid, answer, (later) => this.answer(unique, later));
      else this.answer(unique, answer);
    } catch (error) {
      if (UNANSWERED.has(opcode)) this.log.error({ err: error, opcode }, 'a message from the kernel failed');
      else this.failWith(unique, nodeId, error);
    } finally {
      meters.threadId = 0;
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

  /** Has the kernel send again what an earlier daemon read and did not answer. */
  resendRequest(): Uint8Array[] {
    return this.reply.reset().finish(0n, NotifyCode.RESEND);
  }

  private revive(request: Request): Awaitable<void> {
    // A link's folder is in the writable tree, and its source may not be.
    const source = request.opcode === Opcode.LINK ? request.uint64(0) : undefined;
    return andThen(this.fs.revive(request.nodeId), () => (source ? this.fs.revive(source) : undefined));
  }

  private handleAfter(reviving: Promise<void>, request: Request): void {
    this.await(request.unique, request.nodeId, request.pid, reviving, () => this.dispatch(request));
  }

  /** A change and its answer are made in one go, so only the last change can lack its answer. */
  private perform(operation: Operation, request: Request, unique: bigint): Awaitable<Answer> {
    const repeat = this.repeats.get(request.opcode);
    if (!repeat) return operation(request);
    const number = Number(BigInt.asUintN(REQUEST_NUMBER_BITS, unique));
    if (unique & RESENT_BIT && this.fs.wasChangeMade(number)) return repeat(request);
    return this.fs.changeOnce(number, () => operation(request));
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

  private await<T extends Answer | void>(
    unique: bigint,
    nodeId: number,
    pid: number,
    pending: Promise<T>,
    proceed: (value: T) => void,
  ): void {
    this.waiting.set(unique, { pid, startMs: performance.now() });
    this.fs.meters.waiting = this.waiting.size;
    const fail = (error: unknown): void => this.failWith(unique, nodeId, error);
    pending
      .then(
        (value) => (this.endWait(unique) ? proceed(value) : value?.discard?.()),
        (error: unknown) => this.endWait(unique) && fail(error),
      )
      .catch(fail);
  }

  /** False if it was given up on. */
  private endWait(unique: bigint): boolean {
    const waiting = this.waiting.get(unique);
    if (!waiting) return false;
    clearInterval(waiting.interruptCheck);
    this.waiting.delete(unique);
    this.fs.meters.waiting = this.waiting.size;
    this.fs.meters.waits.add(performance.now() - waiting.startMs);
    return true;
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
    if (this.endWait(unique)) this.fail(unique, errno);
  }

  private failWith(unique: bigint, nodeId: number, error: unknown): void {
    this.fail(
      unique,
      toErrno(error, this.log, () => this.fs.pathOf(nodeId)),
    );
  }

  private fail(unique: bigint, errno: number): void {
    this.fs.meters.countFailure(errno);
    this.send(this.reply.reset().finish(unique, -errno));
  }
}
