import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { StatusError } from '../base/status-error.js';
import type { Digest } from '../reapi/digest.js';
import type { OutputSink } from './output-sink.js';

const MAX_MEMORY_BYTES = 256 * 1024;
const MAX_KEPT_BYTES = 1024 * 1024 * 1024;

/** What a program prints: in memory while it is short, and then in a file with no name. */
export class CapturedStream {
  private chunks: Buffer[] = [];
  private sizeBytes = 0;
  private file: number | undefined;
  private failure: StatusError | undefined;

  constructor(private readonly spillDirectory: string) {}

  follow(source: Readable): void {
    source.on('data', (chunk: Buffer) => {
      if (this.failure || this.sizeBytes >= MAX_KEPT_BYTES) return;
      try {
        this.append(chunk);
        if (this.sizeBytes >= MAX_KEPT_BYTES) this.append(Buffer.from('\n[clientd dropped the rest]\n'));
      } catch (error) {
        this.failure = StatusError.from(error).during('keeping what the action printed');
      }
    });
  }

  async store(sink: OutputSink): Promise<Digest> {
    if (this.failure) throw this.failure;
    const { file } = this;
    if (file === undefined) return sink.putBytes(Buffer.concat(this.chunks));
    return sink.putFile(this.sizeBytes, (target, position) =>
      target.subarray(0, readSync(file, target, 0, target.length, position)),
    );
  }

  close(): void {
    if (this.file !== undefined) closeSync(this.file);
    this.file = undefined;
  }

  private append(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.sizeBytes += chunk.length;
    if (this.sizeBytes <= MAX_MEMORY_BYTES) return;
    if (this.file === undefined) {
      const path = join(this.spillDirectory, randomUUID());
      this.file = openSync(path, 'wx+', 0o600);
      unlinkSync(path);
    }
    writeFileSync(this.file, Buffer.concat(this.chunks));
    this.chunks = [];
  }
}
