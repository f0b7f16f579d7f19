import type { Clock } from '../base/clock.js';
import { manifest } from '../config/manifest.js';
import type { BlobStore } from '../store/blob-store.js';
import { type Exchange, JSON_TYPE } from './exchange.js';

/** `/status`, with the names that bazel-remote's health checks and dashboards read. */
export function sendStatus(exchange: Exchange, store: BlobStore, clock: Clock): void {
  const { usedBytes, pinnedBytes, maxSizeBytes, blobs } = store.usage();
  const status = {
    CurrSize: usedBytes,
    UncompressedSize: usedBytes,
    ReservedSize: pinnedBytes,
    MaxSize: maxSizeBytes,
    NumFiles: blobs,
    ServerTime: Math.floor(clock.nowMs() / 1000),
    GitTags: `v${manifest.version}`,
  };
  exchange.send(200, `${JSON.stringify(status, undefined, 2)}\n`, { 'content-type': JSON_TYPE });
}
