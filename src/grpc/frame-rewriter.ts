import { HeaderBlockRewriter } from './header-block-rewriter.js';

const PREFACE_BYTES = 24;
const FRAME_HEADER_BYTES = 9;
const PRIORITY_BYTES = 5;
const FrameType = { HEADERS: 0x1, CONTINUATION: 0x9 } as const;
const Flag = { PADDED: 0x08, PRIORITY: 0x20 } as const;

/**
 * Finds the header blocks in what an HTTP/2 client sends, and has their `:authority` rewritten in place. It holds
 * nothing back and never reads DATA. Nor does it judge: what is malformed, the HTTP/2 server refuses next.
 */
export class FrameRewriter {
  private readonly block = new HeaderBlockRewriter();
  private readonly frameHeader = Buffer.alloc(FRAME_HEADER_BYTES);
  private frameHeaderBytes = 0;

  // What is left of the current frame, in the order in which it comes.
  private awaitsPadLength = false;
  private priorityBytes = 0;
  private blockBytes = 0;
  private opaqueBytes = PREFACE_BYTES;

  rewrite(chunk: Buffer): void {
    let at = 0;
    while (at < chunk.length) at += this.consume(chunk, at);
  }

  /** Handles the next part of a frame, as far as the chunk has it, and returns its length. */
  private consume(chunk: Buffer, at: number): number {
    const available = chunk.length - at;
    if (this.awaitsPadLength) {
      this.awaitsPadLength = false;
      this.opaqueBytes = Math.min(chunk.readUInt8(at), this.blockBytes);
      this.blockBytes -= this.opaqueBytes;
      return 1;
    }
    if (this.priorityBytes > 0) {
      this.priorityBytes--;
      return 1;
    }
    if (this.blockBytes > 0) {
      const count = Math.min(available, this.blockBytes);
      this.block.rewrite(chunk.subarray(at, at + count));
      this.blockBytes -= count;
      return count;
    }
    if (this.opaqueBytes > 0) {
      const count = Math.min(available, this.opaqueBytes);
      this.opaqueBytes -= count;
      return count;
    }
    this.frameHeader[this.frameHeaderBytes++] = chunk.readUInt8(at);
    if (this.frameHeaderBytes === FRAME_HEADER_BYTES) this.startFrame();
    return 1;
  }

  private startFrame(): void {
    this.frameHeaderBytes = 0;
    const length = this.frameHeader.readUIntBE(0, 3);
    const type = this.frameHeader.readUInt8(3);
    const flags = this.frameHeader.readUInt8(4);
    const padLengthBytes = flags & Flag.PADDED ? 1 : 0;
    const priorityBytes = flags & Flag.PRIORITY ? PRIORITY_BYTES : 0;

    if (type === FrameType.CONTINUATION) {
      this.blockBytes = length;
    } else if (type === FrameType.HEADERS && length >= padLengthBytes + priorityBytes) {
      this.block.startBlock();
      this.awaitsPadLength = padLengthBytes > 0;
      this.priorityBytes = priorityBytes;
      this.blockBytes = length - padLengthBytes - priorityBytes;
    } else {
      this.opaqueBytes = length;
    }
  }
}
