import { Code, StatusError } from '../base/status-error.js';
import { MAX_MESSAGE_BYTES } from './limits.js';

/** Before each message: whether it is compressed, then its length. */
export const PREFIX_BYTES = 5;

/** Twice what the largest message has in HTTP/2's usual frames. Each part costs memory, however short it is. */
const MAX_LOOSE_PARTS = 2048;

export interface WireMessage {
  readonly bytes: Buffer;
  readonly isCompressed: boolean;
}

/** Finds gRPC's messages in a stream's chunks. Only one that spans chunks is copied. */
export class MessageSplitter {
  private parts: Buffer[] = [];
  private joinedParts = 0;
  private heldBytes = 0;
  private prefix: { readonly sizeBytes: number; readonly isCompressed: boolean } | undefined;

  get isInsideMessage(): boolean {
    return this.prefix !== undefined || this.heldBytes > 0;
  }

  /** Gives the messages that `chunk` completes. One that is too large is refused by its prefix. */
  split(chunk: Buffer): WireMessage[] {
    const messages: WireMessage[] = [];
    for (let at = 0; ;) {
      const wantedBytes = this.prefix?.sizeBytes ?? PREFIX_BYTES;
      const part = chunk.subarray(at, at + wantedBytes - this.heldBytes);
      at += part.length;
      this.heldBytes += part.length;
      if (part.length > 0) this.parts.push(part);
      if (this.parts.length - this.joinedParts > MAX_LOOSE_PARTS) {
        this.parts.push(Buffer.concat(this.parts.splice(this.joinedParts++)));
      }
      if (this.heldBytes < wantedBytes) return messages;
      const bytes = part.length === wantedBytes ? part : Buffer.concat(this.parts, wantedBytes);
      this.parts = [];
      this.joinedParts = this.heldBytes = 0;
      if (this.prefix) {
        messages.push({ bytes, isCompressed: this.prefix.isCompressed });
        this.prefix = undefined;
      } else {
        this.prefix = { sizeBytes: bytes.readUInt32BE(1), isCompressed: bytes[0] !== 0 };
        if (this.prefix.sizeBytes > MAX_MESSAGE_BYTES) throw messageTooLarge();
      }
      if (!this.prefix && at === chunk.length) return messages;
    }
  }
}

export function messageTooLarge(): StatusError {
  return new StatusError(
    Code.RESOURCE_EXHAUSTED,
    `a message is over the limit of ${MAX_MESSAGE_BYTES} bytes`,
  );
}
