import { invalidArgument } from '../base/status-error.js';
import type { FramePiece } from './zstd-engine.js';

const FRAME_MAGIC = 0xfd2fb528;
/** Without its last four bits, which are free. */
const SKIPPABLE_MAGIC = 0x184d2a5;
const RLE_BLOCK = 1;
const CHECKSUM_BYTES = 4;
/** A decoder keeps this much of its output. Only the "ultra" levels and long mode ask for more. */
const MAX_WINDOW_BYTES = 32 * 1024 * 1024;

/** The parser asks for a field to look at, or for bytes to pass over, and says what they belong to. */
interface Step {
  readonly kind: 'magic' | 'field' | 'body' | 'skipped field' | 'skipped body';
  readonly lengthBytes: number;
  readonly endsFrame?: boolean;
}

type Parser = Generator<Step, void, Buffer>;

/**
 * Finds the frames of a zstd stream (RFC 8878) and drops the skippable ones. Decoders differ on a cut frame, a
 * second frame and trailing bytes; here each gets one answer.
 */
export class ZstdFrames {
  private readonly parser = this.parseStream();
  private step = this.parser.next().value as Step;
  private readonly field = Buffer.alloc(8);
  private doneBytes = 0;

  /** `sizeBytes` is what the stream should produce: no more of a window than that is ever filled. */
  constructor(private readonly sizeBytes: number) {}

  *split(chunk: Uint8Array): Iterable<FramePiece> {
    let pieceStart = 0;
    for (let position = 0; position < chunk.length;) {
      const { kind, lengthBytes, endsFrame } = this.step;
      const start = position;
      position = Math.min(chunk.length, start + lengthBytes - this.doneBytes);
      if (!kind.endsWith('body')) this.field.set(chunk.subarray(start, position), this.doneBytes);
      this.doneBytes += position - start;
      const isOutsideFrame = kind !== 'field' && kind !== 'body';
      if (isOutsideFrame) pieceStart = position;
      if (this.doneBytes < lengthBytes) break;

      const endedFrame = this.advance() || endsFrame;
      if (kind === 'magic' && this.step.kind === 'field') {
        // A magic number that was split over chunks was held back, as it could have been a skippable frame's.
        pieceStart = start;
        const heldBytes = lengthBytes - (position - start);
        if (heldBytes > 0) yield { bytes: Buffer.from(this.field.subarray(0, heldBytes)), endsFrame: false };
      }
      if (endedFrame) {
        yield { bytes: chunk.subarray(pieceStart, position), endsFrame: true };
        pieceStart = position;
      }
    }
    if (pieceStart < chunk.length) yield { bytes: chunk.subarray(pieceStart), endsFrame: false };
  }

  /** Call it after the last chunk. */
  end(): void {
    if (this.step.kind !== 'magic') throw invalidArgument('the zstd data ends in the middle of a frame');
    if (this.doneBytes > 0) throw notAFrame();
  }

  /** Moves to the next step that has bytes, and tells whether an empty one ended a frame on the way. */
  private advance(): boolean {
    let endedFrame = false;
    this.doneBytes = 0;
    for (;;) {
      this.step = this.parser.next(this.field).value as Step;
      if (this.step.lengthBytes > 0) return endedFrame;
      endedFrame ||= this.step.endsFrame ?? false;
    }
  }

  private *parseStream(): Parser {
    for (;;) {
      const magic = (yield { kind: 'magic', lengthBytes: 4 }).readUInt32LE();
      if (magic === FRAME_MAGIC) {
        yield* this.parseFrame();
      } else if (magic >>> 4 === SKIPPABLE_MAGIC) {
        const lengthBytes = (yield { kind: 'skipped field', lengthBytes: 4 }).readUInt32LE();
        yield { kind: 'skipped body', lengthBytes };
      } else {
        throw notAFrame();
      }
    }
  }

  private *parseFrame(): Parser {
    const descriptor = (yield { kind: 'field', lengthBytes: 1 }).readUInt8();
    const isSingleSegment = (descriptor & 0x20) !== 0;
    const hasChecksum = (descriptor & 0x04) !== 0;
    const dictionaryIdBytes = (1 << (descriptor & 3)) >> 1;
    const sizeFlag = descriptor >> 6;
    const contentSizeBytes = sizeFlag === 0 ? Number(isSingleSegment) : 1 << sizeFlag;
    if (!isSingleSegment) {
      const window = (yield { kind: 'field', lengthBytes: 1 }).readUInt8();
      this.checkWindow(2 ** (10 + (window >> 3)) * (1 + (window & 7) / 8));
    }
    yield { kind: 'body', lengthBytes: dictionaryIdBytes };
    const contentSize = yield { kind: 'field', lengthBytes: contentSizeBytes };
    // A single segment's window is its content. A size in fewer than four bytes is always small enough.
    if (isSingleSegment && contentSizeBytes === 4) this.checkWindow(contentSize.readUInt32LE());
    if (isSingleSegment && contentSizeBytes === 8) this.checkWindow(Number(contentSize.readBigUInt64LE()));

    for (let isLast = false; !isLast;) {
      const header = (yield { kind: 'field', lengthBytes: 3 }).readUIntLE(0, 3);
      isLast = (header & 1) === 1;
      yield { kind: 'body', lengthBytes: ((header >> 1) & 3) === RLE_BLOCK ? 1 : header >> 3 };
    }
    yield { kind: 'body', lengthBytes: hasChecksum ? CHECKSUM_BYTES : 0, endsFrame: true };
  }

  private checkWindow(windowBytes: number): void {
    if (Math.min(windowBytes, this.sizeBytes) <= MAX_WINDOW_BYTES) return;
    throw invalidArgument(
      `the zstd data needs a window of ${windowBytes} bytes, over the limit of ${MAX_WINDOW_BYTES}; ` +
        'compress it at a lower level',
    );
  }
}

function notAFrame(): Error {
  return invalidArgument('the zstd data has bytes that are not a frame');
}
