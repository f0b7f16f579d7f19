export interface HistoryLimits {
  readonly builds: number;
  /** Of all builds on disk. One build may take half. */
  readonly sizeBytes: number;
  readonly actionsPerBuild: number;
}

const MAX_SIZE_BYTES = 64 * 1024 * 1024;
/** The history shares `cache.maxSize` with the blobs. */
const SHARE_OF_CACHE = 0.02;

export const MAX_ID_LENGTH = 128;
export const MAX_TEXT_LENGTH = 512;
export const MAX_OUTPUTS = 8;

export function historyLimits(cacheSizeBytes: number): HistoryLimits {
  const sizeBytes = Math.min(MAX_SIZE_BYTES, Math.floor(cacheSizeBytes * SHARE_OF_CACHE));
  return { builds: 200, sizeBytes, actionsPerBuild: 50_000 };
}

export function clip(text: string | null | undefined): string {
  if (!text || text.length <= MAX_TEXT_LENGTH) return text ?? '';
  // Never half a surrogate pair, which is not UTF-8.
  return `${text.slice(0, MAX_TEXT_LENGTH - 1).replace(/[\ud800-\udbff]$/, '')}…`;
}
