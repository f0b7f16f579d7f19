import { PassThrough } from 'node:stream';
import { untilAborted } from '../base/clock.js';
import { Code, StatusError } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call, Headers, HeldRoom } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { SMALL_BLOB_BYTES } from '../upstream/batching-blobs.js';

/** One write to a route, which outlives the calls that feed it. The route reads it as the blob's chunks. */
export class ResumableWrite implements AsyncIterable<Uint8Array> {
  /** Settles once the route has the blob, or never will from this write. */
  readonly done: Promise<void>;
  private receivedBytes = 0;
  private readonly pipe = new PassThrough({ objectMode: true, highWaterMark: 1 });
  private readonly life = new AbortController();
  private headers: Headers;
  /** Ends the call that is feeding it. */
  private turn: AbortController | undefined;
  private room: HeldRoom | undefined;
  private withdrawRoom: (() => void) | undefined;
  private isStored = false;

  constructor(
    readonly digest: Digest,
    blobs: BlobAccess,
    call: Call,
  ) {
    this.headers = call.headers;
    this.pipe.on('error', () => {});
    const latestHeaders = (): Headers => this.headers;
    const ownCall = {
      ...call,
      signal: this.life.signal,
      onRoomTaken: (room: HeldRoom) => void (this.room = room),
      // The first call may have broken off because its token expired.
      get headers(): Headers {
        return latestHeaders();
      },
    };
    this.done = this.run(blobs, ownCall);
  }

  /** Where a client should resume. Never the whole size, which clients take for success. */
  get committedBytes(): number {
    return Math.min(this.receivedBytes, this.digest.sizeBytes - 1);
  }

  get isFed(): boolean {
    return this.turn !== undefined;
  }

  /** A large blob that passes around the store would hold a call to the cluster while it waited. */
  get canPause(): boolean {
    const isHeldHere = this.room !== undefined || this.digest.sizeBytes <= SMALL_BLOB_BYTES;
    return isHeldHere && this.receivedBytes > 0 && !this.life.signal.aborted;
  }

  [Symbol.asyncIterator](): AsyncIterator<Uint8Array> {
    return this.pipe[Symbol.asyncIterator]() as AsyncIterator<Uint8Array>;
  }

  /**
   * Takes over from any other call, and resolves once the route has the blob. `chunks` start at `offset`, which
   * is at most `committedBytes`: an earlier call may have added more since the client asked.
   */
  async feed(chunks: AsyncIterable<Uint8Array>, offset: number, call: Call): Promise<void> {
    this.turn?.abort(new StatusError(Code.ABORTED, 'another write of the same name took over'));
    this.withdrawRoom?.();
    const turn = (this.turn = new AbortController());
    const leave = (): void => turn.abort(call.signal.reason);
    call.signal.addEventListener('abort', leave);
    this.headers = call.headers;
    try {
      call.signal.throwIfAborted();
      this.life.signal.throwIfAborted();
      await this.pump(chunks[Symbol.asyncIterator](), offset, turn.signal);
      await untilAborted(this.done, turn.signal);
    } catch (error) {
      if (!this.isStored) throw error;
    } finally {
      call.signal.removeEventListener('abort', leave);
      if (this.turn === turn) this.turn = undefined;
    }
  }

  /** Waits for another call, unless another writer needs its room first. */
  pause(): void {
    this.withdrawRoom?.();
    if (this.receivedBytes === this.digest.sizeBytes) return;
    this.withdrawRoom = this.room?.offerRoom(() => this.end('its room went to another write'));
  }

  /** Drops what it has, unless the blob is stored already. */
  end(reason: string): void {
    this.stop(new StatusError(Code.ABORTED, `the write of blob ${this.digest.toString()} ended: ${reason}`));
  }

  private async run(blobs: BlobAccess, call: Call): Promise<void> {
    try {
      await blobs.write(this.digest, this, call);
      this.isStored = true;
      this.end('it is stored');
    } catch (cause) {
      this.stop(StatusError.from(cause));
      throw cause;
    }
  }

  private stop(reason: StatusError): void {
    this.withdrawRoom?.();
    this.life.abort(reason);
    this.turn?.abort(reason);
    this.pipe.destroy(reason);
  }

  private async pump(chunks: AsyncIterator<Uint8Array>, offset: number, signal: AbortSignal): Promise<void> {
    try {
      for (let position = offset; ;) {
        const next = await untilAborted(chunks.next(), signal);
        if (next.done) return;
        const fresh = next.value.subarray(this.receivedBytes - position);
        position += next.value.length;
        if (fresh.length === 0) continue;
        this.receivedBytes += fresh.length;
        const taken = new Promise((resolve) => this.pipe.write(fresh, resolve));
        if (this.receivedBytes === this.digest.sizeBytes) this.pipe.end();
        await untilAborted(taken, signal);
      }
    } finally {
      // Not awaited: a silent client's chunks end only when its call does, which is after we return.
      chunks.return?.().catch(() => {});
    }
  }
}
