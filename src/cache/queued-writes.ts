import { type StatusError, invalidArgument, resourceExhausted } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { encode, re } from '../reapi/messages.js';
import { SMALL_BLOB_BYTES } from '../upstream/batching-blobs.js';
import { actionInputs } from './action-inputs.js';
import { answerOf, fill, gather } from './blob-chunks.js';
import type { CacheParts } from './cache-parts.js';
import { createWriterSoon } from './create-writer-soon.js';
import { LocalBlobs } from './local-blobs.js';
import { LocalResults } from './local-results.js';
import { namedBlobs } from './named-blobs.js';
import type { RouteBlobs, RouteResults } from './route.js';
import type { RowScope } from './row-scope.js';
import type { UploadQueue } from './upload-queue.js';

/** Puts a cluster's queue in front of one of its instances. What is queued counts as there. */
export class QueuedWrites {
  readonly blobs: RouteBlobs;
  /** The results that the cluster has yet to get, or never will. */
  readonly kept: LocalResults;

  constructor(
    private readonly queue: UploadQueue,
    private readonly instance: string,
    private readonly scope: RowScope,
    private readonly direct: RouteBlobs,
    private readonly parts: CacheParts,
  ) {
    const unqueued = (digests: readonly Digest[]): Digest[] => digests.filter((digest) => !this.has(digest));
    this.blobs = {
      ...direct,
      write: (digest, chunks, call) =>
        queue.shouldQueue() ? this.write(digest, chunks, call) : direct.write(digest, chunks, call),
      writeBatch: (blobs, call) =>
        queue.shouldQueue()
          ? Promise.all(blobs.map(({ digest, bytes }) => this.put(digest, bytes, call)))
          : direct.writeBatch(blobs, call),
      findMissing: (digests, call) => direct.findMissing(unqueued(digests), call),
      findMissingUpstream: (digests, call) => direct.findMissingUpstream(unqueued(digests), call),
      isKnownUpstream: (digest) => direct.isKnownUpstream(digest) || this.has(digest),
    };
    const local = new LocalBlobs(parts.store);
    const hereOrThere: RouteBlobs = {
      ...direct,
      findMissing: async (digests, call) => direct.findMissing(await local.findMissing(digests), call),
    };
    this.kept = new LocalResults(parts.tables.localResults, scope, hereOrThere);
  }

  resultsOver(direct: RouteResults): RouteResults {
    return {
      get: async (action, call, request) =>
        (await this.kept.get(action, call)) ?? direct.get(action, call, request),
      update: async (action, request, call) => {
        // Nothing overtakes an older result, or its own blobs, in a queue that is still draining.
        if (this.queue.shouldQueue() || this.queue.backlog.count > 0)
          return this.update(action, request, call);
        this.forgetKept(action);
        return direct.update(action, request, call);
      },
    };
  }

  forgetKept(action: Digest): void {
    const { localResults } = this.parts.tables;
    const key = this.scope.keyOf(action);
    if (localResults.get(key)) void localResults.delete(key);
  }

  /** Resolves once the cluster has the queued blobs that running the action needs. */
  async deliverInputs(action: Digest, call: Call): Promise<void> {
    const { waiting, failed } = this.queue.backlog;
    if (waiting.size + failed.size === 0) return;
    await this.queue.deliverNow(this.instance, await actionInputs(this.direct, action, call), call);
  }

  /** A blob that was damaged here must count as missing, so that a client sends it again. */
  private has(digest: Digest): boolean {
    return this.queue.has({ kind: 'blob', instance: this.instance, digest }) && this.parts.store.has(digest);
  }

  private async write(digest: Digest, chunks: AsyncIterable<Uint8Array>, call: Call): Promise<void> {
    const { store } = this.parts;
    await this.enqueue(digest, call, async () => {
      if (digest.sizeBytes <= SMALL_BLOB_BYTES) return store.put(digest, await gather(digest, chunks));
      const writer = await createWriterSoon(store, digest, call.signal);
      if (!writer)
        throw resourceExhausted(`other writes hold the room in the cache for blob ${digest.toString()}`);
      await fill(writer, chunks, call);
    });
  }

  private put(digest: Digest, bytes: Uint8Array, call: Call): Promise<StatusError | undefined> {
    return answerOf(this.enqueue(digest, call, () => this.parts.store.put(digest, bytes)));
  }

  private async enqueue(digest: Digest, call: Call, storeBlob: () => Promise<void>): Promise<undefined> {
    const release = this.parts.store.hold(digest);
    try {
      await storeBlob();
      if (!digest.isEmpty) await this.queue.addBlob(this.instance, digest, call);
    } finally {
      release();
    }
  }

  private async update(
    action: Digest,
    request: re.UpdateActionResultRequest,
    call: Call,
  ): Promise<re.IActionResult> {
    if (!request.actionResult) throw invalidArgument('the request has no action result');
    // A malformed digest is refused while the client can still be told.
    namedBlobs(action.fn, request.actionResult);
    const result = await this.kept.update(action, request);
    await this.queue.addResult(this.instance, action, encode(re.UpdateActionResultRequest, request), call);
    return result;
  }
}
