import { type Stats, closeSync, fstatSync, read, readSync, writev } from 'node:fs';
import { promisify } from 'node:util';
import { StatusError, dataLoss, failedPrecondition } from '../base/status-error.js';

const readAt = promisify(read);
const writeAt = promisify(writev);

/** A descriptor that closes only after its last operation, so that none can reach a file that reuses it. */
export class SharedFile {
  private operations = 0;
  private isClosed = false;

  constructor(private readonly fd: number) {}

  /** Reads exactly `lengthBytes`. */
  readSync(target: Uint8Array, lengthBytes: number, position: number): void {
    this.begin();
    try {
      for (let done = 0; done < lengthBytes;) {
        done += checkProgress(readSync(this.fd, target, done, lengthBytes - done, position + done));
      }
    } catch (cause) {
      throw readFailure(cause);
    } finally {
      this.end();
    }
  }

  /** Gives the answer of `check`, which runs after the read and before the file can close. */
  async read(
    target: Uint8Array,
    lengthBytes: number,
    position: number,
    check = () => true,
  ): Promise<boolean> {
    this.begin();
    try {
      for (let done = 0; done < lengthBytes;) {
        const { bytesRead } = await readAt(this.fd, target, done, lengthBytes - done, position + done);
        done += checkProgress(bytesRead);
      }
      return check();
    } catch (cause) {
      throw readFailure(cause);
    } finally {
      this.end();
    }
  }

  async write(chunks: readonly Uint8Array[], position: number): Promise<void> {
    this.begin();
    try {
      for (let rest = chunks; rest.length > 0;) {
        const { bytesWritten } = await writeAt(this.fd, rest, position);
        position += bytesWritten;
        rest = after(rest, bytesWritten);
      }
    } finally {
      this.end();
    }
  }

  /** Only while it is open, or from the `check` of a read. */
  stat(): Stats {
    return fstatSync(this.fd);
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    if (this.operations === 0) closeSync(this.fd);
  }

  private begin(): void {
    if (this.isClosed) throw failedPrecondition('the blob is closed');
    this.operations++;
  }

  private end(): void {
    if (--this.operations === 0 && this.isClosed) closeSync(this.fd);
  }
}

function after(chunks: readonly Uint8Array[], skippedBytes: number): Uint8Array[] {
  const rest: Uint8Array[] = [];
  for (const chunk of chunks) {
    if (skippedBytes < chunk.length) rest.push(chunk.subarray(Math.max(0, skippedBytes)));
    skippedBytes -= chunk.length;
  }
  return rest;
}

function checkProgress(readBytes: number): number {
  if (readBytes === 0) throw dataLoss("a blob's file ends early");
  return readBytes;
}

function readFailure(cause: unknown): StatusError {
  const error = StatusError.from(cause);
  return error.errno === 'EIO' ? dataLoss(error.message, { cause, errno: 'EIO' }) : error;
}
