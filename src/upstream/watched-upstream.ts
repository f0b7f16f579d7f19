import { setMaxListeners } from 'node:events';
import { untilAborted } from '../base/clock.js';
import { Code, StatusError } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import type { re } from '../reapi/messages.js';
import { isRefusal } from './cluster-error.js';
import type { Reachability } from './reachability.js';
import type { Transfers } from './transfers.js';
import type { Cluster, Upstream, UpstreamChunks, UpstreamExecutor, UpstreamResults } from './upstream.js';

/** A cluster whose instances are `WatchedUpstream`s. */
export interface WatchedCluster extends Cluster {
  readonly reachability: Reachability;
}

interface WatchedCall {
  readonly call: Call;
  /** What to report for a failure: the outage, if that is what it turns out to be. */
  explain<Cause>(cause: Cause): Promise<Cause | StatusError>;
  end(): void;
}

/** Tells `Reachability` how calls fare, and fails them with an `offlineError` while the cluster is offline. */
export class WatchedUpstream implements Upstream {
  readonly blobs: BlobAccess;
  readonly chunks: UpstreamChunks | undefined;
  readonly results: UpstreamResults;
  readonly executor: UpstreamExecutor | undefined;
  readonly sizeOf: Upstream['sizeOf'];
  private readonly inner: Upstream;

  constructor(
    private readonly cluster: Cluster,
    private readonly instance: string,
    private readonly reachability: Reachability,
    transfers: Transfers,
  ) {
    this.inner = cluster.instance(instance);
    const { chunks, results, executor } = this.inner;
    const blobs = transfers.metering(this.inner.blobs);
    this.blobs = {
      read: (digest, range, call) => this.stream(call, (own) => blobs.read(digest, range, own), true),
      readBatch: async (digests, call) => {
        if (reachability.outage) await reachability.recheck(call.signal);
        return this.batch(call, (own) => blobs.readBatch(digests, own), digests);
      },
      write: (digest, bytes, call) => this.single(call, (own) => blobs.write(digest, bytes, own), [digest]),
      writeBatch: (batch, call) =>
        this.batch(
          call,
          (own) => blobs.writeBatch(batch, own),
          batch.map(({ digest }) => digest),
        ),
      findMissing: (digests, call) => this.single(call, (own) => blobs.findMissing(digests, own), digests),
    };
    this.chunks = chunks && {
      support: async (call) => {
        if (reachability.outage) await reachability.recheck(call.signal);
        // It may come from memory, and so says nothing of the cluster.
        return this.watch(call, (own) => chunks.support(own));
      },
      split: (digest, call) => this.single(call, (own) => chunks.split(digest, own)),
      splice: (digest, list, call) => this.single(call, (own) => chunks.splice(digest, list, own)),
    };
    this.results = {
      get: (action, call, request) => this.single(call, (own) => results.get(action, own, request)),
      update: (action, request, call) => this.single(call, (own) => results.update(action, request, own)),
    };
    this.executor = executor && this.watchExecutor(executor);
    const sizeOf = this.inner.sizeOf?.bind(this.inner);
    this.sizeOf = sizeOf && ((hash, call) => this.single(call, (own) => sizeOf(hash, own)));
  }

  /** A build begins with this, and should not run offline for want of the next probe. */
  async capabilities(call: Call): Promise<re.IServerCapabilities> {
    await this.reachability.recheck(call.signal);
    return this.single(call, (own) => this.inner.capabilities(own));
  }

  private watchExecutor(executor: UpstreamExecutor): UpstreamExecutor {
    const { operations } = executor;
    return {
      execute: (request, call) => this.stream(call, (own) => executor.execute(request, own)),
      wait: (request, call) => this.stream(call, (own) => executor.wait(request, own), true),
      operations: {
        get: (request, call) => this.single(call, (own) => operations.get(request, own)),
        wait: (request, call) => this.single(call, (own) => operations.wait(request, own)),
        list: (request, call) => this.single(call, (own) => operations.list(request, own)),
        cancel: (request, call) => this.single(call, (own) => operations.cancel(request, own)),
        delete: (request, call) => this.single(call, (own) => operations.delete(request, own)),
      },
    };
  }

  private async single<T>(
    call: Call,
    send: (call: Call) => Promise<T>,
    digests?: readonly Digest[],
  ): Promise<T> {
    const answer = await this.watch(call, send, digests);
    this.reachability.noteAnswer();
    return answer;
  }

  private async watch<T>(
    call: Call,
    send: (call: Call) => Promise<T>,
    digests?: readonly Digest[],
  ): Promise<T> {
    const watched = this.begin(call, digests);
    try {
      return await send(watched.call);
    } catch (cause) {
      throw await watched.explain(cause);
    } finally {
      watched.end();
    }
  }

  /** The failure of a whole call may come as that of each blob in it. */
  private async batch<T>(
    call: Call,
    send: (call: Call) => Promise<(T | StatusError)[]>,
    digests: readonly Digest[],
  ): Promise<(T | StatusError)[]> {
    const watched = this.begin(call, digests);
    try {
      const answers = await send(watched.call);
      const isFailure = (answer: T | StatusError): boolean =>
        answer instanceof StatusError && isSuspect(answer);
      const failure = answers.find(isFailure);
      if (!failure) {
        if (answers.length > 0) this.reachability.noteAnswer();
        return answers;
      }
      const explained = await watched.explain(failure);
      return explained === failure ? answers : answers.map((each) => (isFailure(each) ? explained : each));
    } catch (cause) {
      throw await watched.explain(cause);
    } finally {
      watched.end();
    }
  }

  private async *stream<T>(
    call: Call,
    open: (call: Call) => AsyncIterable<T>,
    rechecks = false,
  ): AsyncIterable<T> {
    if (rechecks && this.reachability.outage) await this.reachability.recheck(call.signal);
    const watched = this.begin(call);
    try {
      for await (const item of open(watched.call)) {
        this.reachability.noteAnswer();
        yield item;
      }
    } catch (cause) {
      throw await watched.explain(cause);
    } finally {
      watched.end();
    }
  }

  private begin(call: Call, digests?: readonly Digest[]): WatchedCall {
    const { reachability, cluster } = this;
    const { signal } = call;
    const own = new AbortController();
    reachability.enter(own);
    reachability.instance = this.instance;
    call.trace?.neededCluster(digests);
    // One listener for each part of a batch.
    setMaxListeners(0, own.signal);
    const abort = (): void => own.abort(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort);
    const bytesBefore = cluster.bytesReceived();
    return {
      call: { ...call, signal: own.signal },
      explain: async (cause) => {
        if (signal.aborted) return cause;
        if (own.signal.aborted) return StatusError.from(own.signal.reason);
        const error = StatusError.from(cause);
        // A refusal that the cluster did not send is a credential helper's, which may have needed the network.
        if (!isSuspect(error) || (isRefusal(error) && cluster.bytesReceived() > bytesBefore)) return cause;
        await untilAborted(reachability.examine(), signal);
        return reachability.outage?.error ?? cause;
      },
      end: () => {
        signal.removeEventListener('abort', abort);
        reachability.leave(own);
      },
    };
  }
}

function isSuspect(error: StatusError): boolean {
  return error.code === Code.UNAVAILABLE || error.code === Code.DEADLINE_EXCEEDED || isRefusal(error);
}
