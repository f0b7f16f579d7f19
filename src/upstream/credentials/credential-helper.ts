import { z } from 'zod';
import type { Clock } from '../../base/clock.js';
import { StatusError, unauthenticated } from '../../base/status-error.js';
import { isHeaderName, isHeaderValue } from '../../config/header-syntax.js';
import { type Credential, expiryOf } from './credential.js';
import { runHelper } from './run-helper.js';

const MAX_RENEWAL_LEAD_MS = 30_000;
/** Bounds the runs of a helper that fails, or that gives what has expired already. */
const MIN_RUN_INTERVAL_MS = 1000;
/** Bounds the runs while a cluster refuses whatever the helper gives. */
const MIN_REFRESH_INTERVAL_MS = 5000;

const ANSWER = z.object({
  headers: z.record(z.string(), z.array(z.string())).nullish(),
  expires: z.string().nullish(),
});

/** Bazel's credential helper protocol. An answer is kept until it is about to expire or is refused. */
export class CredentialHelper {
  /** The last good answer. */
  latest: Credential | undefined;
  private answer: Promise<Credential> | undefined;
  private runAgainAtMs = 0;
  private refreshedAtMs = -Infinity;
  private readonly closing = new AbortController();
  private readonly request: string;

  constructor(
    private readonly config: { readonly path: string; readonly timeoutMs: number },
    uri: string,
    private readonly clock: Clock,
  ) {
    this.request = JSON.stringify({ uri });
  }

  get remedy(): string {
    return `log in again with its tool, and check it with: echo '${this.request}' | ${this.config.path} get`;
  }

  get(): Promise<Credential> {
    if (!this.answer || this.clock.nowMs() >= this.runAgainAtMs) this.answer = this.run();
    return this.answer;
  }

  /** Of many calls that are refused together, only the first causes a run. */
  refused(credential: Credential): void {
    const nowMs = this.clock.nowMs();
    if (credential !== this.latest) return;
    if (nowMs - this.refreshedAtMs < MIN_REFRESH_INTERVAL_MS) return;
    this.refreshedAtMs = nowMs;
    this.latest = this.answer = undefined;
  }

  close(): void {
    this.closing.abort();
  }

  private async run(): Promise<Credential> {
    const { path, timeoutMs } = this.config;
    this.runAgainAtMs = Infinity;
    let keepForMs = 0;
    try {
      this.latest = parseAnswer(await runHelper(path, this.request, timeoutMs, this.closing.signal));
      const lifeMs = this.lifeMsOf(this.latest);
      keepForMs = lifeMs - Math.min(MAX_RENEWAL_LEAD_MS, lifeMs / 2);
      return this.latest;
    } catch (cause) {
      // An early renewal may fail while the old answer is still good.
      if (this.latest && this.lifeMsOf(this.latest) > 0) return this.latest;
      throw unauthenticated(`the credential helper ${StatusError.from(cause).message}; ${this.remedy}`);
    } finally {
      this.runAgainAtMs = this.clock.nowMs() + Math.max(keepForMs, MIN_RUN_INTERVAL_MS);
    }
  }

  private lifeMsOf(credential: Credential): number {
    return (expiryOf(credential) ?? Infinity) - this.clock.nowMs();
  }
}

/** No message here quotes the output. */
function parseAnswer(output: string): Credential {
  let answer: z.infer<typeof ANSWER>;
  try {
    answer = ANSWER.parse(JSON.parse(output));
  } catch {
    throw unauthenticated('did not print JSON of the form {"headers": {NAME: [VALUE]}}');
  }
  const headers = new Map(
    Object.entries(answer.headers ?? {}).map(([name, values]) => [name.toLowerCase(), values]),
  );
  for (const [name, values] of headers) {
    const isRepeated = name === 'authorization' && values.length > 1;
    if (!isHeaderName(name) || !values.every(isHeaderValue) || isRepeated) {
      throw unauthenticated('gave a header that a gRPC call cannot carry');
    }
  }
  const expiresAtMs = answer.expires ? Date.parse(answer.expires) : undefined;
  if (Number.isNaN(expiresAtMs)) throw unauthenticated('gave an "expires" that is not an RFC 3339 time');
  return { source: 'helper', headers, expiresAtMs };
}
