import { createReadStream } from 'node:fs';
import { invalidArgument } from '../../base/status-error.js';
import { decode, executionLog } from '../../reapi/messages.js';
import { decompressStream } from '../../reapi/zstd-stream.js';

const MAX_ENTRY_BYTES = 32 * 1024 * 1024;
const MAX_PREFIX_BYTES = 5;

/** Where the entry whose length is at `offset` lies. Nothing if that length is not whole yet. */
function locate(bytes: Buffer, offset: number): { start: number; end: number } | undefined {
  let lengthBytes = 0;
  for (const [index, byte] of bytes.subarray(offset, offset + MAX_PREFIX_BYTES).entries()) {
    lengthBytes += (byte & 0x7f) * 128 ** index;
    const isLast = byte < 0x80;
    if (lengthBytes > MAX_ENTRY_BYTES || (!isLast && index === MAX_PREFIX_BYTES - 1)) {
      throw invalidArgument(`an entry is over the limit of ${MAX_ENTRY_BYTES} bytes`);
    }
    if (isLast) return { start: offset + index + 1, end: offset + index + 1 + lengthBytes };
  }
  return undefined;
}

/** The entries of a compact execution log. One that is cut short fails after those that are whole. */
export async function* readLogEntries(
  file: string,
): AsyncGenerator<{ entry: executionLog.Entry; sizeBytes: number }> {
  let held: Uint8Array[] = [];
  let heldBytes = 0;
  let neededBytes = 1;
  for await (const chunk of decompressStream(createReadStream(file))) {
    held.push(chunk);
    heldBytes += chunk.length;
    if (heldBytes < neededBytes) continue;
    const bytes = Buffer.concat(held);
    let offset = 0;
    let place = locate(bytes, offset);
    for (; place && place.end <= bytes.length; place = locate(bytes, offset)) {
      const entry = decode(executionLog.Entry, bytes.subarray(place.start, place.end));
      yield { entry, sizeBytes: place.end - offset };
      offset = place.end;
    }
    held = [bytes.subarray(offset)];
    heldBytes = bytes.length - offset;
    neededBytes = place ? place.end - offset : 1;
  }
  if (heldBytes > 0) throw invalidArgument('it ends in the middle of an entry');
}
