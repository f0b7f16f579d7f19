import { EventEmitter, once, setMaxListeners } from 'node:events';
import { LRUCache } from 'lru-cache';
import { type Clock, untilAborted } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { Code, StatusError, resourceExhausted, unavailable } from '../base/status-error.js';
import type { ClusterConfig } from '../config/config.js';
import { spellSize } from '../config/units.js';
import type { Call, Headers } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { decode, re } from '../reapi/messages.js';
import { REQUEST_METADATA } from '../reapi/request-metadata.js';
import type { BlobStore } from '../store/blob-store.js';
import { isRefusal } from '../upstream/cluster-error.js';
import { answerOf } from './blob-chunks.js';
import type { UploadBacklog } from './upload-backlog.js';
import { UploadPacer } from './upload-pacer.js';
import { type Upload, type UploadName, uploadId } from './upload-rows.js';
import { UploadSender, type UploadTarget } from './upload-sender.js';

const DEFAULT_MAX_SIZE_BYTES = 5 * 1024 ** 3;
const MAX_UPLOADS = 200_000;
/** Bazel gives up on a call after 60 s, and would then not learn the cause. */
const WAIT_FOR_ROOM_MS = 30_000;
const LANES = 8;
const MAX_BATCH_BLOBS = 256;
const MAX_TARGETS = 16;
const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 15_000;
/** For errors such as INTERNAL, which may pass, or may be this upload's for ever. */
const MAX_ATTEMPTS = 10;
/** These say nothing of the upload itself, so it waits however often they come. */
const OUTAGES = new Set<Code>([Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED, Code.CANCELLED]);

/** The cluster that a queue sends to now. */
export interface UploadLink {
  readonly config: ClusterConfig;
  hasCredentials(): boolean;
  target(instance: string): UploadTarget;
}

/** Sends one server's uploads in the background. See docs/uploads.md. */
export class UploadQueue {
  readonly pacer: UploadPacer;
  /** Tells whether writes go here although the cluster's `uploads` is not "background". */
  alsoQueuesWhen: () => boolean = () => false;
  private readonly sender: UploadSender;
  private readonly targets = new LRUCache<string, UploadTarget>({ max: MAX_TARGETS });
  /** Each gives the error for which its upload still waits, if it does. */
  private readonly sending = new Map<string, Promise<StatusError | undefined>>();
  private readonly attempts = new WeakMap<Upload, number>();
  private readonly changes = new EventEmitter().setMaxListeners(0);
  private link: UploadLink | undefined;
  private running = newController();
  private busyLanes = 0;
  private ended = 0;
  private pausedFor: string | undefined;
  private lastError: StatusError | undefined;
  private backOff: AbortController | undefined;
  private delayMs = FIRST_DELAY_MS;
  /** Those of the latest writer. They hold its credentials, so they stay in memory. */
  private writerHeaders: Headers = new Map();

  constructor(
    readonly backlog: UploadBacklog,
    private readonly parts: { readonly store: BlobStore; readonly clock: Clock; readonly log: Log },
  ) {
    this.pacer = new UploadPacer(parts.clock);
    this.sender = new UploadSender(parts.store, this.pacer);
  }

  get sentBytes(): number {
    return this.sender.sentBytes;
  }

  /** Grows with each upload that ends, and as a stream gets further than it ever has. A retry alone is no progress. */
  get progress(): number {
    return this.ended + this.sender.streamedBytes;
  }

  get isConnected(): boolean {
    return this.link !== undefined;
  }

  /** Why nothing is moving, if that is so. */
  get problem(): string | undefined {
    if (!this.link) return 'the cluster is no longer configured, or is readOnly';
    return this.pausedFor ?? this.lastError?.message;
  }

  shouldQueue(): boolean {
    return this.link?.config.uploads === 'background' || this.alsoQueuesWhen();
  }

  /** With nothing, the uploads stay until their cluster is configured again. */
  connect(link: UploadLink | undefined): void {
    if (link?.config === this.link?.config) return;
    this.interrupt('its cluster was changed, or clientd is stopping');
    this.link = link;
    this.targets.clear();
    this.writerHeaders = new Map();
    this.pacer.maxBytesPerSecond = link?.config.uploadQueue?.maxBytesPerSecond ?? Infinity;
    this.retryNow();
  }

  /** Ends the attempts in flight, and makes no more until `wake`. */
  pause(reason: string): void {
    this.pausedFor = reason;
    this.interrupt(reason);
    this.changes.emit('change');
  }

  wake(): void {
    this.pausedFor = undefined;
    this.retryNow();
  }

  /** Cuts short the wait after a failure. A pause holds. */
  retryNow(): void {
    this.backOff?.abort();
    this.backOff = undefined;
    this.delayMs = FIRST_DELAY_MS;
    this.lastError = undefined;
    this.pump();
  }

  /** Drops every upload, and gives their number. */
  discard(): number {
    const uploads = [...this.backlog.waiting.values(), ...this.backlog.failed.values()];
    this.interrupt('the queue was discarded');
    for (const upload of uploads) this.backlog.remove(upload);
    this.changes.emit('change');
    return uploads.length;
  }

  async close(): Promise<void> {
    this.connect(undefined);
    await Promise.all(this.sending.values());
  }

  has(name: UploadName): boolean {
    return this.backlog.waiting.size > 0 && this.backlog.waiting.has(uploadId(name));
  }

  /** The caller has stored the blob, and holds it until this resolves. */
  async addBlob(instance: string, digest: Digest, call: Call): Promise<void> {
    const upload = { kind: 'blob', instance, digest, sizeBytes: digest.sizeBytes } as const;
    if (this.has(upload)) return;
    const { maxBlobSizeBytes = Infinity } = this.link?.config.uploadQueue ?? {};
    if (digest.sizeBytes <= maxBlobSizeBytes) return this.add(upload, undefined, call);
    const failure = `skipped, as it is over uploadQueue.maxBlobSize (${spellSize(maxBlobSizeBytes)})`;
    await this.backlog.add({ ...upload, failure });
  }

  /** `request` is an encoded UpdateActionResultRequest. */
  addResult(instance: string, action: Digest, request: Uint8Array, call: Call): Promise<void> {
    return this.add({ kind: 'result', instance, digest: action, sizeBytes: request.length }, request, call);
  }

  /** Sends those of the blobs that are queued or were given up, ahead of the rest, for a caller that waits. */
  async deliverNow(instance: string, digests: readonly Digest[], call: Call): Promise<void> {
    const { waiting, failed } = this.backlog;
    const relax = this.pacer.hurry();
    try {
      if (this.pausedFor !== undefined) throw unavailable(this.pausedFor);
      this.noteWriter(call);
      const uploads = blobIds(instance, digests).flatMap((id) => waiting.get(id) ?? failed.get(id) ?? []);
      await untilAborted(this.deliver(uploads, call.signal), call.signal);
    } finally {
      relax();
    }
  }

  private async add(
    upload: Omit<Upload, 'sequence'>,
    request: Uint8Array | undefined,
    call: Call,
  ): Promise<void> {
    this.noteWriter(call);
    const giveUpAtMs = this.parts.clock.nowMs() + WAIT_FOR_ROOM_MS;
    while (!this.hasRoomFor(upload.sizeBytes)) await this.awaitChange(upload.sizeBytes, giveUpAtMs, call);
    await this.backlog.add(upload, request);
    this.pump();
  }

  private noteWriter({ headers }: Call): void {
    // A shared cluster's queue holds guests' uploads too, which would borrow the owner's credentials.
    if (this.link?.config.shared) return;
    // The metadata names one call's action, and would be wrong on another's upload.
    this.writerHeaders = new Map([...headers].filter(([name]) => name !== REQUEST_METADATA));
  }

  private get maxSizeBytes(): number {
    return this.link?.config.uploadQueue?.maxSizeBytes ?? DEFAULT_MAX_SIZE_BYTES;
  }

  private hasRoomFor(sizeBytes: number): boolean {
    return this.backlog.count < MAX_UPLOADS && this.backlog.sizeBytes + sizeBytes <= this.maxSizeBytes;
  }

  /** Fails where waiting for room is of no use. */
  private async awaitChange(sizeBytes: number, giveUpAtMs: number, { signal }: Call): Promise<void> {
    const { clock } = this.parts;
    const queue = `the upload queue of ${this.backlog.destination.name}`;
    const limit = `uploadQueue.maxSize is ${spellSize(this.maxSizeBytes)}`;
    if (sizeBytes > this.maxSizeBytes)
      throw resourceExhausted(`${sizeBytes} bytes never fit ${queue}: ${limit}`);
    const leftMs = giveUpAtMs - clock.nowMs();
    if (this.problem !== undefined || leftMs <= 0) {
      const cause = this.problem ?? 'the cluster takes them more slowly than they come';
      throw resourceExhausted(`${queue} is full with ${this.backlog.count} uploads (${limit}): ${cause}`);
    }
    const done = new AbortController();
    const relax = this.pacer.hurry();
    try {
      const change = once(this.changes, 'change', { signal: done.signal });
      await untilAborted(Promise.race([change, clock.sleep(leftMs, done.signal)]), signal);
    } finally {
      done.abort();
      relax();
    }
  }

  private interrupt(reason: string): void {
    this.running.abort(unavailable(reason));
    this.running = newController();
  }

  private pump(): void {
    if (!this.link || this.pausedFor !== undefined || this.backOff) return;
    while (this.busyLanes < LANES) {
      const batch = this.takeBatch(this.backlog.waiting.values());
      if (batch.length === 0) return;
      this.busyLanes++;
      void this.send(batch).then(() => {
        this.busyLanes--;
        this.pump();
      });
    }
  }

  /** The first upload that is not on its way, with the small blobs that can share its request. */
  private takeBatch(uploads: Iterable<Upload>): Upload[] {
    const batch: Upload[] = [];
    let roomBytes = this.pacer.pieceBytes;
    let seen = 0;
    for (const upload of uploads) {
      const [first] = batch;
      if (first && (first.kind === 'result' || roomBytes <= 0 || ++seen >= MAX_BATCH_BLOBS)) break;
      if (this.sending.has(uploadId(upload))) continue;
      if (first && (!canShareRequest(first, upload) || upload.sizeBytes > roomBytes)) continue;
      batch.push(upload);
      roomBytes -= upload.sizeBytes;
    }
    return batch;
  }

  /** Resolves once each blob is delivered or given up, and fails if one has to wait. */
  private async deliver(blobs: readonly Upload[], signal: AbortSignal): Promise<void> {
    const left = new Set(blobs);
    const work = async (): Promise<void> => {
      for (const upload of left) {
        signal.throwIfAborted();
        const id = uploadId(upload);
        if (!this.sending.has(id) && this.backlog.isCurrent(upload)) {
          void this.send(this.takeBatch(filter(left, (other) => this.backlog.isCurrent(other))));
        }
        left.delete(upload);
        const error = await this.sending.get(id);
        if (error) throw error;
      }
    };
    await Promise.all(Array.from({ length: LANES }, work));
  }

  private send(batch: readonly Upload[]): Promise<unknown> {
    const call = { signal: this.running.signal, headers: this.writerHeaders };
    const attempt = answerOf(this.attempt(batch, call));
    const outcomes = batch.map(async (upload, index) => {
      const answers = await attempt;
      this.sending.delete(uploadId(upload));
      return this.settle(upload, answers instanceof StatusError ? answers : answers[index], call);
    });
    batch.forEach((upload, index) => this.sending.set(uploadId(upload), Promise.resolve(outcomes[index])));
    return Promise.all(outcomes).then(() => {
      this.changes.emit('change');
      this.pump();
    });
  }

  private async attempt(batch: readonly Upload[], call: Call): Promise<(StatusError | undefined)[]> {
    const [first] = batch;
    if (!first) return [];
    if (!this.link || this.pausedFor !== undefined) throw unavailable(this.problem ?? '');
    const { instance } = first;
    const target = this.targets.get(instance) ?? this.link.target(instance);
    this.targets.set(instance, target);
    const digests = batch.map(({ digest }) => digest);
    if (first.kind === 'blob') return this.sender.sendBlobs(target, digests, call);

    const { waiting, failed } = this.backlog;
    const request = decode(re.UpdateActionResultRequest, this.backlog.requestOf(first) ?? Buffer.alloc(0));
    const blobs = {
      deliver: (needed: Digest[]) => {
        const queued = blobIds(instance, needed).flatMap((id) => waiting.get(id) ?? []);
        // The blob's own attempts are counted, so the result only waits.
        return this.deliver(queued, call.signal).catch((cause: unknown) => {
          throw unavailable(StatusError.from(cause).message);
        });
      },
      failureOf: (digest: Digest) => failed.get(uploadId({ kind: 'blob', instance, digest }))?.failure,
    };
    await this.sender.sendResult(target, first.digest, request, blobs, call);
    if (this.backlog.isCurrent(first)) target.forgetKept(first.digest);
    return [undefined];
  }

  /** Gives the error if the upload is to be tried again. */
  private settle(upload: Upload, error: StatusError | undefined, call: Call): StatusError | undefined {
    if (!error) {
      this.ended++;
      this.backlog.remove(upload);
      this.lastError = undefined;
      this.delayMs = FIRST_DELAY_MS;
      return undefined;
    }
    if (call.signal.aborted) return error;
    if (this.isFinal(upload, error, call)) {
      const { kind, digest } = upload;
      this.parts.log.warn({ kind, digest: digest.toString(), cause: error.message }, 'gave up an upload');
      this.ended++;
      this.backlog.giveUp(upload, error.message);
      return undefined;
    }
    if (!this.lastError) this.parts.log.warn({ cause: error.message }, 'uploads are waiting');
    this.lastError = error;
    this.backlog.moveToBack(upload);
    this.waitBeforeRetry();
    return error;
  }

  private isFinal(upload: Upload, error: StatusError, { headers }: Call): boolean {
    if (isRefusal(error)) {
      // The writer's token may have expired, where the daemon's own or a later build's has not.
      if (headers === this.writerHeaders) this.writerHeaders = new Map();
      const wasOwnCall = headers.size === 0;
      return wasOwnCall && error.code === Code.PERMISSION_DENIED && this.link?.hasCredentials() === true;
    }
    if (OUTAGES.has(error.code)) return false;
    if (!error.isTransient && error.code !== Code.RESOURCE_EXHAUSTED) return true;
    const attempts = (this.attempts.get(upload) ?? 0) + 1;
    this.attempts.set(upload, attempts);
    return attempts >= MAX_ATTEMPTS;
  }

  private waitBeforeRetry(): void {
    if (this.backOff || !this.link) return;
    this.backOff = new AbortController();
    this.parts.clock.sleep(this.delayMs, this.backOff.signal).then(
      () => {
        this.backOff = undefined;
        this.pump();
      },
      () => {},
    );
    this.delayMs = Math.min(MAX_DELAY_MS, this.delayMs * 2);
  }
}

function newController(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}

function blobIds(instance: string, digests: readonly Digest[]): string[] {
  return digests.map((digest) => uploadId({ kind: 'blob', instance, digest }));
}

function canShareRequest(blob: Upload, other: Upload): boolean {
  return other.kind === 'blob' && other.instance === blob.instance && other.digest.fn === blob.digest.fn;
}

function* filter<T>(items: Iterable<T>, isWanted: (item: T) => boolean): Iterable<T> {
  for (const item of items) if (isWanted(item)) yield item;
}
