import type { Log } from '../base/log.js';
import { type Destination, type Upload, type UploadName, type UploadRows, uploadId } from './upload-rows.js';

const MAX_FAILURES = 10_000;

/** One destination's uploads in memory, in step with their rows. */
export class UploadBacklog {
  /** In the order in which to send them. Each is committed. */
  readonly waiting = new Map<string, Upload>();
  /** Given up and not yet reported, oldest first. */
  readonly failed = new Map<string, Upload>();
  /** With those that are being committed. */
  sizeBytes = 0;
  /** Resolves once the ends of uploads so far are on disk. */
  saved: Promise<void> = Promise.resolve();
  private readonly arriving = new Map<string, Promise<void>>();
  private nextSequence = 0;

  constructor(
    readonly destination: Destination,
    private readonly rows: UploadRows,
    private readonly log: Log,
  ) {}

  get count(): number {
    return this.waiting.size + this.arriving.size;
  }

  /** For a row that was loaded. */
  restore(upload: Upload): void {
    this.nextSequence = upload.sequence + 1;
    this.index(upload);
  }

  /** Resolves once it would survive a crash. It replaces an upload of the same name. */
  add(fields: Omit<Upload, 'sequence'>, request?: Uint8Array): Promise<void> {
    const upload = { ...fields, sequence: this.nextSequence++ };
    const id = uploadId(upload);
    const reservedBytes = upload.failure === undefined ? upload.sizeBytes : 0;
    this.sizeBytes += reservedBytes;
    const arrive = async (): Promise<void> => {
      try {
        await this.rows.put(this.destination, upload, request);
        this.index(upload);
      } finally {
        this.sizeBytes -= reservedBytes;
        if (this.arriving.get(id) === arrival) this.arriving.delete(id);
      }
    };
    const arrival = arrive();
    this.arriving.set(id, arrival);
    return arrival;
  }

  requestOf(upload: UploadName): Buffer | undefined {
    return this.rows.requestOf(this.destination, upload);
  }

  /** False once it has ended, or a newer one of its name has come. */
  isCurrent(upload: Upload): boolean {
    const id = uploadId(upload);
    return !this.arriving.has(id) && (this.waiting.get(id) ?? this.failed.get(id)) === upload;
  }

  remove(upload: Upload): void {
    if (!this.isCurrent(upload)) return;
    this.unindex(uploadId(upload));
    this.save(this.rows.remove(this.destination, upload));
  }

  giveUp(upload: Upload, failure: string): void {
    if (!this.isCurrent(upload)) return;
    this.save(this.rows.put(this.destination, { ...upload, failure }));
    this.index({ ...upload, failure });
  }

  /** So that an upload which keeps failing holds up no other. */
  moveToBack(upload: Upload): void {
    if (this.isCurrent(upload)) this.index(upload);
  }

  private index(upload: Upload): void {
    const id = uploadId(upload);
    this.unindex(id);
    if (upload.failure === undefined) {
      this.waiting.set(id, upload);
      this.sizeBytes += upload.sizeBytes;
      return;
    }
    this.failed.set(id, upload);
    const [oldest] = this.failed.values();
    if (oldest && this.failed.size > MAX_FAILURES) this.remove(oldest);
  }

  private unindex(id: string): void {
    this.sizeBytes -= this.waiting.get(id)?.sizeBytes ?? 0;
    this.waiting.delete(id);
    this.failed.delete(id);
  }

  /** A row that outlives its upload is only sent again after a restart. */
  private save(commit: Promise<void>): void {
    this.saved = commit.catch((err: unknown) =>
      this.log.warn({ err }, 'could not record the end of an upload'),
    );
  }
}
