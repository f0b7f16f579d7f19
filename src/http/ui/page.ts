import type { Clock } from '../../base/clock.js';
import { Code, hasCode } from '../../base/status-error.js';
import type { Routes } from '../../cache/route.js';
import type { Traffic } from '../../insight/activity/traffic.js';
import type { BlobSource } from '../../insight/browse/blob-source.js';
import type { Whereabouts } from '../../insight/browse/whereabouts.js';
import type { Explanations } from '../../insight/explain/explanations.js';
import type { BuildRecords } from '../../insight/history/build-records.js';
import type { Call } from '../../reapi/call.js';
import { HttpError } from '../http-error.js';
import type { Html } from './html.js';

/** What the pages show. */
export interface Sources {
  readonly records: BuildRecords;
  readonly explanations: Explanations;
  readonly traffic: Traffic;
  readonly routes: Routes;
  readonly blobs: BlobSource;
  readonly whereabouts: Whereabouts;
  readonly clock: Clock;
}

/** One request for a page. */
export interface Visit extends Sources {
  readonly query: URLSearchParams;
  /** A call that ends when the browser leaves, or once this time has passed. */
  readonly callFor: (timeoutMs: number) => Call;
}

/** How long a page waits for a cluster, at each step. */
export const READ_TIMEOUT_MS = 8000;

export interface Link {
  readonly text: string;
  readonly href: string;
}

export interface Page {
  readonly title: string;
  readonly section?: 'Overview' | 'Builds' | 'Browse';
  /** The pages above it. */
  readonly trail?: readonly Link[];
  readonly body: Html;
  /** By default, 200. */
  readonly status?: number;
}

/** The status of a page that could not be read. */
export function statusOf(cause: unknown): number {
  if (hasCode(cause, Code.NOT_FOUND)) return 404;
  return hasCode(cause, Code.INVALID_ARGUMENT) ? 400 : HttpError.ofFailure(cause, false).status;
}
