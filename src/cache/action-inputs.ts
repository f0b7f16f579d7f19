import type { BlobAccess } from '../reapi/blob-access.js';
import type { Call } from '../reapi/call.js';
import { Digest } from '../reapi/digest.js';
import { checkStructureSize } from '../reapi/directory.js';
import { decode, re } from '../reapi/messages.js';
import { walkDirectories } from './walk-directories.js';

/** The blobs that a cluster needs to run an action, as far as those that name them can be read. */
export async function actionInputs(
  blobs: Pick<BlobAccess, 'readBatch'>,
  action: Digest,
  call: Call,
): Promise<Digest[]> {
  checkStructureSize(action, 'Action');
  const [bytes] = await blobs.readBatch([action], call);
  if (!(bytes instanceof Uint8Array)) return [action];
  const { commandDigest, inputRootDigest } = decode(re.Action, bytes);
  const inputs = new Map<string, Digest>();
  const add = (digest: Digest): unknown => inputs.set(digest.key, digest);
  add(action);
  add(Digest.fromMessage(action.fn, commandDigest));
  const root = Digest.fromMessage(action.fn, inputRootDigest);
  for await (const { digest, found } of walkDirectories(blobs, [root], call)) {
    add(digest);
    for (const file of found?.message.files ?? []) add(Digest.fromMessage(action.fn, file.digest));
  }
  return [...inputs.values()];
}
