/** The fastest ordinary level: above it, one core no longer keeps up with a gigabit link. */
export const ZSTD_LEVEL = 1;
/** The most that one step of decoding produces, however little it reads. */
export const DECODED_CHUNK_BYTES = 256 * 1024;

/** Part of one frame. */
export interface FramePiece {
  readonly bytes: Uint8Array;
  readonly endsFrame: boolean;
}

/** Decodes the frames of one stream, a piece at a time. */
export interface FrameDecoder {
  decode(piece: FramePiece): AsyncIterable<Uint8Array>;
  /** Frees the native context. Call it once, while no step is running. */
  close(): void;
}

/** An implementation of zstd. Bulk work runs off the event loop. */
export interface ZstdEngine {
  /** Makes one whole frame. */
  compress(bytes: Uint8Array): Promise<Uint8Array>;
  /** `sizeBytes` is what the stream should produce. It only guides allocation. */
  createDecoder(sizeBytes: number): FrameDecoder;
}
