import { StatusError, invalidArgument, notFound, quote } from '../../base/status-error.js';
import { Digest } from '../../reapi/digest.js';
import { type Directory, MAX_STRUCTURE_BYTES, parseDirectory } from '../../reapi/directory.js';
import { decode, re } from '../../reapi/messages.js';
import { Tree } from '../../reapi/tree.js';
import type { DaemonCas } from '../daemon-cas.js';
import type { DigestArgument } from '../digest-argument.js';
import { type MessageType, guessType } from './message-type.js';

/** A tree of Directory messages, whether they are blobs or parts of a Tree. */
export interface Folder {
  readonly root: Digest;
  readonly load: (digest: Digest) => Promise<Directory>;
}

export type OpenedBlob =
  | { readonly type: 'file'; readonly digest: Digest; readonly bytes?: Buffer }
  | { readonly type: MessageType; readonly digest: Digest; readonly bytes: Buffer }
  | { readonly type: 'subfolder'; readonly digest: Digest; readonly folder: Folder };

type Reader = Pick<DaemonCas, 'readAll'>;

/** Finds out what an argument names: from `chosen`, else from its path, else from its bytes. */
export async function openBlob(
  cas: Reader,
  { digest, kind, inside }: DigestArgument,
  chosen?: MessageType | 'file',
): Promise<OpenedBlob> {
  if (inside.length > 0)
    return descend(cas, await openBlob(cas, { instance: '', digest, kind, inside: [] }), inside);
  const known = chosen ?? (kind === 'file' ? undefined : kind);
  if (known === 'file' || (!known && digest.sizeBytes > MAX_STRUCTURE_BYTES)) return { type: 'file', digest };
  const bytes = await cas.readAll(digest);
  const type = known ?? guessType(digest.fn, bytes);
  return type ? { type, digest, bytes } : { type: 'file', digest, bytes };
}

/** An action stands for its input root. */
export function folderOf(cas: Reader, blob: OpenedBlob): Folder {
  const { fn } = blob.digest;
  const load = async (digest: Digest): Promise<Directory> => parseDirectory(fn, await cas.readAll(digest));
  switch (blob.type) {
    case 'subfolder':
      return blob.folder;
    case 'action':
      return { root: Digest.fromMessage(fn, decode(re.Action, blob.bytes).inputRootDigest), load };
    case 'directory': {
      const root = parseDirectory(fn, blob.bytes);
      return {
        root: blob.digest,
        load: async (digest) => (digest.equals(blob.digest) ? root : load(digest)),
      };
    }
    case 'tree': {
      const tree = Tree.parse(fn, blob.bytes);
      return {
        root: tree.rootDigest,
        load: (digest) => Promise.resolve().then(() => tree.directory(digest)),
      };
    }
    default:
      throw notFolder(blob.digest, blob.bytes);
  }
}

function notFolder(digest: Digest, bytes: Buffer | undefined): StatusError {
  const message = `${digest.toString()} is not a Directory, Tree or Action`;
  try {
    if (bytes) parseDirectory(digest.fn, bytes);
  } catch (cause) {
    return invalidArgument(`${message} (${StatusError.from(cause).message})`);
  }
  return invalidArgument(message);
}

async function descend(cas: Reader, top: OpenedBlob, names: readonly string[]): Promise<OpenedBlob> {
  const path = quote(names.join('/'));
  if (top.type === 'action' && names[0] !== 'inputs') {
    throw invalidArgument(`${path} in an action's folder has no digest; its inputs and its output files do`);
  }
  const { root, load } = folderOf(cas, top);
  let current = root;
  const below = top.type === 'action' ? names.slice(1) : names;
  for (const [index, name] of below.entries()) {
    const entry = (await load(current)).entries.find((each) => each.name === name);
    if (entry?.kind === 'file' && index === below.length - 1) return { type: 'file', digest: entry.digest };
    if (entry?.kind !== 'directory') throw notFound(`${top.digest.toString()} has no ${path}`);
    current = entry.digest;
  }
  return { type: 'subfolder', digest: current, folder: { root: current, load } };
}
