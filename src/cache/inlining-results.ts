import { invalidArgument } from '../base/status-error.js';
import type { Blob, BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { DigestFunction } from '../reapi/digest-function.js';
import { Digest } from '../reapi/digest.js';
import { decode, encode, re } from '../reapi/messages.js';
import { namedBlobs } from './named-blobs.js';
import type { InlineHints, RouteResults } from './route.js';

/** Of the whole result. Clients take 4 MiB in a message. */
const MAX_INLINED_RESULT_BYTES = 3 * 1024 * 1024;
/** A field's tag and length, and the growth of its parent's length. */
const FRAMING_BYTES = 10;

/** A place in a result that holds a blob's digest, its bytes, or both. */
interface Slot {
  readonly isWanted: boolean;
  readonly digest: re.IDigest | null | undefined;
  readonly bytes: Uint8Array | null | undefined;
  set(digest: Digest, bytes: Uint8Array | undefined): void;
}

/** Keeps results without inlined bytes, and inlines what each reader asks for. */
export class InliningResults implements RouteResults {
  constructor(
    private readonly inner: RouteResults,
    private readonly blobs: BlobAccess,
  ) {}

  async get(
    action: Digest,
    call: Call,
    request: re.IGetActionResultRequest = {},
  ): Promise<re.ActionResult | undefined> {
    const result = await this.inner.get(action, call, request);
    if (!result) return undefined;
    // Buck2 refuses a result without it.
    result.executionMetadata ??= {};
    await inline(this.blobs, action.fn, result, request, call);
    return result;
  }

  async update(action: Digest, request: re.UpdateActionResultRequest, call: Call): Promise<re.IActionResult> {
    const copy = decode(re.UpdateActionResultRequest, encode(re.UpdateActionResultRequest, request));
    if (!copy.actionResult) throw invalidArgument('the request has no action result');
    const blobs = takeInlined(action.fn, copy.actionResult);
    // This refuses malformed digests now, while there is a sender to tell.
    namedBlobs(action.fn, copy.actionResult);
    const failures = blobs.length > 0 ? await this.blobs.writeBatch(blobs, call) : [];
    const failure = failures.find((each) => each !== undefined);
    if (failure) throw failure.during('storing the inlined outputs of an action result');
    return this.inner.update(action, copy, call);
  }
}

/** Fills in what is asked for and fits, and tells whether there was any. What cannot be read stays a digest. */
export async function inline(
  blobs: Pick<BlobAccess, 'readBatch'>,
  fn: DigestFunction,
  result: re.IActionResult,
  hints: InlineHints,
  call: Call,
): Promise<boolean> {
  if (!hints.inlineStdout && !hints.inlineStderr && !hints.inlineOutputFiles?.length) return false;
  let roomBytes = MAX_INLINED_RESULT_BYTES - encode(re.ActionResult, result).length;
  const chosen: { slot: Slot; digest: Digest }[] = [];
  for (const slot of slotsOf(result, hints)) {
    if (!slot.isWanted || slot.bytes?.length || !slot.digest?.sizeBytes) continue;
    const digest = Digest.fromMessage(fn, slot.digest);
    if (digest.sizeBytes + FRAMING_BYTES > roomBytes) continue;
    roomBytes -= digest.sizeBytes + FRAMING_BYTES;
    chosen.push({ slot, digest });
  }
  if (chosen.length === 0) return false;
  const answers = await blobs.readBatch(
    chosen.map(({ digest }) => digest),
    call,
  );
  for (const [index, { slot, digest }] of chosen.entries()) {
    const bytes = answers[index];
    if (bytes instanceof Uint8Array) slot.set(digest, bytes);
  }
  return true;
}

/** Leaves digests in place of a result's inlined bytes, and gives those. */
function takeInlined(fn: DigestFunction, result: re.IActionResult): Blob[] {
  return slotsOf(result, {}).flatMap((slot) => {
    const { bytes } = slot;
    if (!bytes?.length) return [];
    const digest = Digest.of(fn, bytes);
    const claimed = slot.digest?.hash ? Digest.fromMessage(fn, slot.digest) : digest;
    if (!claimed.equals(digest)) {
      throw invalidArgument(
        `the bytes inlined for blob ${claimed.toString()} have the digest ${digest.toString()}`,
      );
    }
    slot.set(digest, undefined);
    return [{ digest, bytes }];
  });
}

function slotsOf(result: re.IActionResult, hints: InlineHints): Slot[] {
  const wantedPaths = new Set(hints.inlineOutputFiles);
  const stream = (name: 'stdout' | 'stderr', isWanted: boolean | null | undefined): Slot => ({
    isWanted: isWanted ?? false,
    digest: result[`${name}Digest`],
    bytes: result[`${name}Raw`],
    set(digest, bytes) {
      if (!this.digest?.hash) result[`${name}Digest`] = digest.toMessage();
      result[`${name}Raw`] = bytes;
    },
  });
  const output = (file: re.IOutputFile): Slot => ({
    isWanted: wantedPaths.has(file.path ?? ''),
    digest: file.digest,
    bytes: file.contents,
    set(digest, bytes) {
      if (!this.digest?.hash) file.digest = digest.toMessage();
      file.contents = bytes;
    },
  });
  return [
    stream('stdout', hints.inlineStdout),
    stream('stderr', hints.inlineStderr),
    ...(result.outputFiles ?? []).map(output),
  ];
}
