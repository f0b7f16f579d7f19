import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Code, StatusError } from '../base/status-error.js';

const MAX_WAITING = 64;
/** So that one machine's guesses cannot fill the queue. */
const MAX_WAITING_PER_PEER = 8;

/** Checks passwords one at a time on a thread of its own: bcrypt takes 86 ms at cost 10. */
export class HashChecker {
  private worker: Worker | undefined;
  private last: Promise<unknown> = Promise.resolve();
  private readonly waitingPeers: string[] = [];
  private readonly closed = new AbortController();

  /** Throws UNAVAILABLE when too many checks wait. */
  matches(password: string, hash: string, peer: string): Promise<boolean> {
    const { waitingPeers } = this;
    const fromPeer = waitingPeers.filter((each) => each === peer).length;
    if (waitingPeers.length >= MAX_WAITING || fromPeer >= MAX_WAITING_PER_PEER) {
      throw new StatusError(Code.UNAVAILABLE, 'too many passwords are waiting to be checked; try again');
    }
    waitingPeers.push(peer);
    const answer = this.last.then(() => this.ask(password, hash)).finally(() => waitingPeers.shift());
    this.last = answer.catch(() => undefined);
    return answer;
  }

  close(): void {
    this.closed.abort();
    void this.worker?.terminate();
  }

  private async ask(password: string, hash: string): Promise<boolean> {
    const { signal } = this.closed;
    try {
      signal.throwIfAborted();
      this.worker ??= new Worker(new URL('./hash-worker.js', import.meta.url));
      this.worker.postMessage([password, hash]);
      const [isRight] = (await once(this.worker, 'message', { signal })) as unknown[];
      return isRight === true;
    } catch {
      // The cause could quote the hash.
      this.worker = undefined;
      throw new StatusError(Code.UNAVAILABLE, 'the password could not be checked; try again');
    }
  }
}
