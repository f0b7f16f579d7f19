import type { admin } from '../../reapi/messages.js';

/** The history, for those who read it. What a running build has done so far is in it. */
export interface BuildRecords {
  /** Newest first. */
  builds(): admin.Build[];
  /** By its id or the start of that; the latest for "". NOT_FOUND or INVALID_ARGUMENT say what to try. */
  find(build: string): admin.Build;
  /** In the order of their starts. */
  actionsOf(buildId: string, signal: AbortSignal): Promise<admin.ActionRun[]>;
}
