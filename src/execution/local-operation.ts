import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import type { Clock } from '../base/clock.js';
import { type StatusError, cancelled } from '../base/status-error.js';
import { routedOperationName } from '../cache/route-address.js';
import type { Digest } from '../reapi/digest.js';
import { decode, encode, type longrunning, pack, re, toStatusMessage } from '../reapi/messages.js';

const Stage = re.ExecutionStage.Value;
/** How long a client whose stream broke has to come back. */
const GRACE_MS = 3000;

/** One caller's view of an action. Callers that share a run each have their own, and so cancel only their own. */
export class LocalOperation {
  readonly name: string;
  response: re.IExecuteResponse | undefined;
  private stage = Stage.QUEUED;
  private waiters = 0;
  private grace: AbortController | undefined;
  private readonly events = new EventEmitter().setMaxListeners(0);

  constructor(
    readonly routeKey: string,
    private readonly action: Digest,
    private readonly clock: Clock,
  ) {
    this.name = routedOperationName(routeKey, `operations/${randomUUID()}`);
  }

  onDone(listener: () => void): void {
    this.events.once('done', listener);
  }

  noteExecuting(): void {
    this.stage = Stage.EXECUTING;
    this.events.emit('change');
  }

  /** The first answer stands. */
  finish(response: re.IExecuteResponse): void {
    if (this.response) return;
    // It is kept for long, and each of its byte fields would keep alive the whole buffer that it lies in.
    const { buffer } = new Uint8Array(encode(re.ExecuteResponse, response));
    this.response = decode(re.ExecuteResponse, Buffer.from(buffer));
    this.stage = Stage.COMPLETED;
    this.grace?.abort(null);
    this.events.emit('done');
    this.events.emit('change');
  }

  fail(error: StatusError): void {
    this.finish({ status: toStatusMessage(error) });
  }

  /** The state now and after each change, up to the last. While this is being read, somebody waits. */
  async *watch(signal: AbortSignal): AsyncIterable<longrunning.IOperation> {
    this.waiters++;
    this.grace?.abort(null);
    try {
      for (;;) {
        const { stage } = this;
        yield this.toMessage();
        if (stage === Stage.COMPLETED) return;
        if (stage === this.stage) await once(this.events, 'change', { signal });
      }
    } finally {
      this.waiters--;
      this.renewGrace();
    }
  }

  /** For a client that polls. */
  renewGrace(): void {
    if (this.waiters > 0 || this.response) return;
    this.grace?.abort(null);
    this.grace = new AbortController();
    const abandon = (): void => this.fail(cancelled('nobody was waiting for the action'));
    this.clock.sleep(GRACE_MS, this.grace.signal).then(abandon, () => {});
  }

  toMessage(response = this.response): longrunning.IOperation {
    const { name, stage, action } = this;
    const metadata = { stage, actionDigest: action.toMessage(), digestFunction: action.fn.id };
    return {
      name,
      metadata: pack(re.ExecuteOperationMetadata, metadata),
      ...(response && { done: true, response: pack(re.ExecuteResponse, response) }),
    };
  }
}
