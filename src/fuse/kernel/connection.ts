import { closeSync, writevSync } from 'node:fs';
import { constants } from 'node:os';
import koffi from 'koffi';
import type { Log } from '../../base/log.js';
import { StatusError, errnoOf } from '../../base/status-error.js';
import { lastErrno, read, setNonBlocking } from '../libc.js';
import { MAX_WRITE_BYTES } from './protocol.js';
import { Request } from './request.js';
import { Spin } from './spin.js';

const { EAGAIN, EINTR, ENOENT } = constants.errno;
/** Then timers, sockets and commits get their turn. */
const REQUESTS_PER_TURN = 64;

export interface ConnectionListener {
  onRequest(request: Request): void;
  /** Someone has unmounted the mount or aborted its connection. */
  onEnd(): void;
}

/** The `/dev/fuse` descriptor, read on the event loop. */
export class Connection {
  private readonly request = new Request(Buffer.allocUnsafeSlow(MAX_WRITE_BYTES + 4096));
  /** Polling stops if this is collected. */
  private poll: ReturnType<typeof koffi.node.poll> | undefined;
  private readonly spin = new Spin();
  private isClosed = false;

  constructor(
    readonly fd: number,
    private readonly log: Log,
  ) {}

  get isListening(): boolean {
    return this.poll !== undefined;
  }

  listen(listener: ConnectionListener): void {
    setNonBlocking(this.fd);
    this.poll = koffi.node.poll(this.fd, { readable: true }, () => this.drain(listener));
  }

  send(reply: Uint8Array[]): void {
    if (this.isClosed) return;
    try {
      writevSync(this.fd, reply);
    } catch (error) {
      // ENOENT: the kernel has given up on the request.
      if (errnoOf(error) !== 'ENOENT' && this.poll)
        this.log.warn(StatusError.from(error).during('answering the kernel').message);
    }
  }

  /** The kernel fails whatever still uses the mount. */
  close(): void {
    this.stopListening();
    if (!this.isClosed) closeSync(this.fd);
    this.isClosed = true;
  }

  private drain(listener: ConnectionListener): void {
    const { request, spin } = this;
    spin.startTurn();
    for (let count = 0; count < REQUESTS_PER_TURN && this.poll;) {
      request.length = read(this.fd, request.buffer, request.buffer.length);
      if (request.length > 0) {
        count++;
        spin.gotRequest();
        listener.onRequest(request);
        continue;
      }
      const errno = lastErrno();
      if (errno === EAGAIN && spin.shouldAskAgain()) continue;
      if (errno === EAGAIN || errno === EINTR || errno === ENOENT) return;
      this.stopListening();
      listener.onEnd();
    }
  }

  private stopListening(): void {
    this.poll?.close();
    this.poll = undefined;
  }
}
