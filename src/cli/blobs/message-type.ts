import type { DigestFunction } from '../../reapi/digest-function.js';
import { Digest } from '../../reapi/digest.js';
import { parseDirectory } from '../../reapi/directory.js';
import { type MessageType as Codec, decode, re } from '../../reapi/messages.js';
import { Tree } from '../../reapi/tree.js';

export type MessageType = 'action' | 'command' | 'directory' | 'result' | 'tree';

type Test = (fn: DigestFunction, bytes: Uint8Array) => unknown;

/** A message does not say what it is. Those that hold digests are hard to mistake, so they are tried first. */
const TESTS: Record<MessageType, Test> = {
  action(fn, bytes) {
    const { commandDigest, inputRootDigest } = decode(re.Action, bytes);
    return [commandDigest, inputRootDigest].map((digest) => Digest.fromMessage(fn, digest));
  },
  directory: (fn, bytes) => decodeKnown(re.Directory, bytes) && parseDirectory(fn, bytes),
  tree(fn, bytes) {
    const tree = Tree.parse(fn, bytes);
    const root = tree.directory(tree.rootDigest);
    return (
      decodeKnown(re.Tree, bytes)?.root &&
      (root.entries.length > 0 || root.properties || tree.rootDigest.isEmpty)
    );
  },
  result(fn, bytes) {
    const result = decodeKnown(re.ActionResult, bytes);
    return result?.outputFiles.map(({ digest }) => Digest.fromMessage(fn, digest));
  },
  command: (_fn, bytes) => decodeKnown(re.Command, bytes)?.arguments.length,
};

/** The first type that the bytes are a plausible message of. */
export function guessType(fn: DigestFunction, bytes: Uint8Array): MessageType | undefined {
  return (Object.keys(TESTS) as MessageType[]).find((type) => {
    try {
      return Boolean(TESTS[type](fn, bytes));
    } catch {
      return false;
    }
  });
}

function decodeKnown<Message extends { $unknowns?: unknown[] }>(
  type: Codec<never, Message>,
  bytes: Uint8Array,
): Message | undefined {
  const message = decode(type, bytes);
  return message.$unknowns?.length ? undefined : message;
}
