import type { SharedFile } from './shared-file.js';

/** The event loop reads this much from a socket in one turn. */
const MAX_UNWRITTEN_BYTES = 2 * 1024 * 1024;
/** What one writev takes. */
const MAX_UNWRITTEN_CHUNKS = 1024;

/** Appends to a file without a wait for each chunk. Those that come during a write go together in the next. */
export class WriteBehind {
  private queue: Uint8Array[] = [];
  private acceptedBytes = 0;
  private writtenBytes = 0;
  /** The write under way. One that failed stays, for every later call to meet. */
  private writing: Promise<void> | undefined;

  constructor(private readonly file: SharedFile) {}

  /** Keeps `chunk`, and resolves once there is room for another. */
  async append(chunk: Uint8Array): Promise<void> {
    if (chunk.length === 0) return;
    this.queue.push(chunk);
    this.acceptedBytes += chunk.length;
    if (!this.writing) this.writeQueue();
    if (this.queue.length >= MAX_UNWRITTEN_CHUNKS) await this.writing;
    await this.reach(this.acceptedBytes - MAX_UNWRITTEN_BYTES);
  }

  /** Resolves once the file has the bytes before `position`, which must have been appended. */
  async reach(position: number): Promise<void> {
    while (this.writing && this.writtenBytes < position) await this.writing;
  }

  private writeQueue(): void {
    const end = this.acceptedBytes;
    this.writing = this.file.write(this.queue, this.writtenBytes).then(() => {
      this.writtenBytes = end;
      this.writing = undefined;
      if (this.queue.length > 0) this.writeQueue();
    });
    this.writing.catch(() => {});
    this.queue = [];
  }
}
