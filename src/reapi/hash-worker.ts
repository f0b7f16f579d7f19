import { readSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { parentPort } from 'node:worker_threads';
import { DigestFunction, type Hasher } from './digest-function.js';
import { FastCdc, type FastCdcParams } from './fast-cdc.js';

export type HashStep =
  | { readonly kind: 'bytes'; readonly bytes: Uint8Array<ArrayBuffer> }
  | { readonly kind: 'file'; readonly fd: number; readonly position: number; readonly lengthBytes: number }
  | {
      readonly kind: 'cut';
      readonly bytes: Uint8Array<ArrayBuffer>;
      readonly params: FastCdcParams;
      readonly isEnd: boolean;
    }
  | { readonly kind: 'digest' | 'discard' };

export interface HashRequest {
  readonly job: number;
  readonly fnId: number;
  readonly sizeBytes: number;
  readonly step: HashStep;
}

/** One for each request, in order. */
export interface HashReply {
  readonly hash?: string;
  readonly readBytes?: number;
  readonly chunks?: readonly { readonly hash: string; readonly sizeBytes: number }[];
  readonly failure?: string;
  /** A step's buffer, handed back: this thread would be slow to collect it. */
  readonly spent?: ArrayBuffer;
}

const hashers = new Map<number, Hasher>();
let readBuffer = Buffer.alloc(0);
let cutter: FastCdc | undefined;

function answer({ job, fnId, sizeBytes, step }: HashRequest): HashReply {
  const hasher = hashers.get(job) ?? DigestFunction.byId(fnId).createHasher(sizeBytes);
  hashers.set(job, hasher);
  switch (step.kind) {
    case 'bytes':
      hasher.update(step.bytes);
      return { spent: step.bytes.buffer };
    case 'file': {
      if (readBuffer.length < step.lengthBytes) readBuffer = Buffer.allocUnsafe(step.lengthBytes);
      const readBytes = readSync(step.fd, readBuffer, 0, step.lengthBytes, step.position);
      hasher.update(readBuffer.subarray(0, readBytes));
      return { readBytes };
    }
    case 'cut': {
      if (!cutter || !isDeepStrictEqual(cutter.params, step.params)) cutter = new FastCdc(step.params);
      const fn = DigestFunction.byId(fnId);
      const chunks = Array.from(cutter.cut(step.bytes, step.isEnd), (chunk) => ({
        hash: fn.hash(chunk),
        sizeBytes: chunk.length,
      }));
      return { chunks, spent: step.bytes.buffer };
    }
    case 'digest':
      hashers.delete(job);
      return { hash: hasher.digest('hex') };
    case 'discard':
      hashers.delete(job);
      return {};
  }
}

parentPort?.on('message', (request: HashRequest) => {
  try {
    const reply = answer(request);
    parentPort?.postMessage(reply, reply.spent ? [reply.spent] : []);
  } catch (error) {
    parentPort?.postMessage({ failure: String(error) } satisfies HashReply);
  }
});
