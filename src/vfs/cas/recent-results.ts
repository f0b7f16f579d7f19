import { type Clock, untilAborted } from '../../base/clock.js';
import { deadlineExceeded } from '../../base/status-error.js';
import type { Routes } from '../../cache/route.js';
import { ownCall } from '../../reapi/call.js';
import { DigestFunction } from '../../reapi/digest-function.js';
import { encode, re } from '../../reapi/messages.js';
import type { BlobAddress } from '../blob-reader.js';

/** One `ls -l` asks many times. A failure may have taken long, and so is kept for longer. */
const KEEP_ANSWER_MS = 1000;
const KEEP_FAILURE_MS = 3000;
/** The rest of an action's folder is listed only after this, so it is far less than `mount.retryFor`. */
const RETRY_FOR_MS = 2000;
const TIMEOUT_MS = 5000;

export interface FoundResult {
  readonly message: re.ActionResult;
  readonly bytes: Buffer;
  /** Equal for equal results. */
  readonly revision: string;
}

/** Asks the action cache for the mount: briefly, and once for all who ask at about the same time. */
export class RecentResults {
  private readonly answers = new Map<string, Promise<FoundResult | undefined>>();

  constructor(
    private readonly routes: Routes,
    private readonly clock: Clock,
    private readonly signal: AbortSignal,
  ) {}

  get(action: BlobAddress): Promise<FoundResult | undefined> {
    const key = action.route + action.digest.key;
    const known = this.answers.get(key);
    if (known) return known;
    const answer = this.ask(action);
    this.answers.set(key, answer);
    const forget = (): boolean => this.answers.delete(key);
    const keepFor = (durationMs: number) => () => this.clock.sleep(durationMs, this.signal);
    answer.then(keepFor(KEEP_ANSWER_MS), keepFor(KEEP_FAILURE_MS)).then(forget, forget);
    return answer;
  }

  private async ask({ route, digest }: BlobAddress): Promise<FoundResult | undefined> {
    const limit = new AbortController();
    const giveUp = (): void => limit.abort(deadlineExceeded(`no answer within ${TIMEOUT_MS} ms`));
    const timer = setTimeout(giveUp, TIMEOUT_MS);
    try {
      const asking = this.routes.byKey(route).results.get(digest, ownCall(limit.signal, RETRY_FOR_MS));
      const message = await untilAborted(untilAborted(asking, limit.signal), this.signal);
      if (!message) return undefined;
      const bytes = encode(re.ActionResult, message);
      return { message, bytes, revision: DigestFunction.SHA256.hash(bytes) };
    } finally {
      clearTimeout(timer);
      limit.abort();
    }
  }
}
