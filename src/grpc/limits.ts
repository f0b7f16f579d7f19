const MIB = 1024 * 1024;

export const MAX_MESSAGE_BYTES = 16 * MIB;

/** The blob bytes of one batch. Routes advertise less, since clients forget to leave room for framing. */
export const MAX_BATCH_BYTES = MAX_MESSAGE_BYTES;

/** A full batch of the 4 MiB that clients send has about 60,000. */
export const MAX_BATCH_BLOBS = 250_000;

/** The digests, paths or artifacts of one request. */
export const MAX_REQUEST_FIELDS = 1_000_000;

/** The data of one ReadResponse: well under the 4 MiB that clients accept. */
export const MAX_READ_CHUNK_BYTES = MIB;

/** A client queues the calls beyond this. With the stream window, it bounds what a connection can buffer. */
export const MAX_CALLS_PER_CONNECTION = 2048;

/** What all connections may have under way together. */
export interface LoadLimits {
  readonly calls: number;
  readonly uploads: number;
  readonly messageBytes: number;
}

/** By default, one Bazel has at most 100 connections of 100 calls. */
export const LOAD_LIMITS: LoadLimits = { calls: 32_768, uploads: 16_384, messageBytes: 2048 * MIB };

export const STREAM_WINDOW_BYTES = MIB;
export const CONNECTION_WINDOW_BYTES = 4 * MIB;

/** A smaller blob is on its way before an early answer to its Write could stop it. */
export const MIN_EARLY_END_BYTES = STREAM_WINDOW_BYTES;
