import { createHash } from 'node:crypto';
import { Code, StatusError, invalidArgument, notFound, quote } from '../base/status-error.js';
import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import type { Digest } from '../reapi/digest.js';
import { walkDirectories } from './walk-directories.js';

/** Clients take 4 MiB in a message, and the token needs a little of that. */
const MAX_PAGE_BYTES = 4 * 1024 * 1024 - 128;
/** A field's tag and length. */
const FRAMING_BYTES = 5;
const MARK_LENGTH = 16;

export interface TreePage {
  /** As stored: clients find a child by the hash of these very bytes. */
  readonly directories: readonly Uint8Array[];
  /** Empty on the last page. */
  readonly nextPageToken: string;
}

/**
 * The pages of GetTree, from `pageToken` on. A token holds the root, a count and a hash of the folders so far. It
 * needs no state here, and a resumed walk skips nothing unseen when a missing part has appeared meanwhile.
 */
export async function* treePages(
  blobs: Pick<BlobAccess, 'readBatch'>,
  root: Digest,
  { pageSize, pageToken }: { readonly pageSize: number; readonly pageToken: string },
  call: Call,
): AsyncIterable<TreePage> {
  if (pageSize < 0) throw invalidArgument(`the page_size ${pageSize} is negative`);
  const rootMark = root.hash.slice(0, MARK_LENGTH);
  const skipCount = countIn(pageToken, rootMark);
  const walked = createHash('sha256');
  let count = 0;
  const token = (): string => `${rootMark}-${count}-${walked.copy().digest('hex').slice(0, MARK_LENGTH)}`;

  let directories: Uint8Array[] = [];
  let pageBytes = 0;
  for await (const { digest, found } of walkDirectories(
    blobs,
    [root],
    call,
    MAX_PAGE_BYTES - FRAMING_BYTES,
  )) {
    if (!found && count === 0) throw notFound(`the root directory ${root.toString()} is not in the CAS`);
    if (!found) continue;
    const sizeBytes = found.bytes.length + FRAMING_BYTES;
    if ((pageSize > 0 && directories.length === pageSize) || pageBytes + sizeBytes > MAX_PAGE_BYTES) {
      yield { directories, nextPageToken: token() };
      directories = [];
      pageBytes = 0;
    }
    walked.update(digest.key);
    count++;
    if (count === skipCount && token() !== pageToken) throw treeChanged();
    if (count <= skipCount) continue;
    directories.push(found.bytes);
    pageBytes += sizeBytes;
  }
  if (count < skipCount) throw treeChanged();
  yield { directories, nextPageToken: '' };
}

function countIn(pageToken: string, rootMark: string): number {
  if (pageToken === '') return 0;
  const [, mark, count] = /^([0-9a-f]+)-([1-9]\d{0,8})-[0-9a-f]+$/.exec(pageToken) ?? [];
  if (mark !== rootMark) throw invalidArgument(`${quote(pageToken)} is not a page_token of this tree`);
  return Number(count);
}

function treeChanged(): StatusError {
  return new StatusError(
    Code.ABORTED,
    'parts of the tree have come or gone since the page_token was made; ask again without it',
  );
}
