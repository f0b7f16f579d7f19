import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';
import type { Route } from './route.js';

/** Who answered: this machine alone, or with the cluster's help. */
export type Tier = 'local' | 'cluster';

interface ClientRequest {
  readonly route: Route;
  /** Its headers can hold credentials: never keep them. */
  readonly call: Call;
  /** Guests have no builds in the history. */
  readonly isGuest: boolean;
}

/** The part of one call that ended alike. A batch may give several. */
export interface CacheRequest extends ClientRequest {
  readonly kind: 'ac' | 'cas' | 'raw';
  readonly method: 'get' | 'put' | 'contains';
  readonly status: 'hit' | 'miss' | 'ok' | 'error';
  readonly tier: Tier;
  /** Of blobs, results or entries. */
  readonly count: number;
  /** What the client sent or was sent, uncompressed. */
  readonly sizeBytes: number;
  readonly durationMs: number;
}

/** How a call about one action ended. */
export interface ActionEvent extends ClientRequest {
  /** `execution` is an Execute or WaitExecution that ended, with a response or without. */
  readonly type: 'look-up' | 'update' | 'execution';
  /** Over HTTP, where actions are named by hash alone, its size is 0. */
  readonly action: Digest;
  readonly startedAtMs: number;
  readonly endedAtMs: number;
  /** Nothing after a miss or an error. */
  readonly result?: re.IActionResult | undefined;
  /** An execution that the executor answered from its cache. */
  readonly wasCached?: boolean | undefined;
  readonly error?: string | undefined;
}

/** Hears what clients asked, once each: never the look-ups that the cache makes to answer. It must not throw. */
export interface RequestObserver {
  onRequest?(request: CacheRequest): void;
  onAction?(event: ActionEvent): void;
}
