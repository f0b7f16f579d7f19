import { Code, StatusError, hasCode, invalidArgument, notFound } from '../../base/status-error.js';
import { Digest } from '../../reapi/digest.js';
import { parseDirectory } from '../../reapi/directory.js';
import { messageJson, resultJson } from '../../reapi/message-json.js';
import { decode, encode, re } from '../../reapi/messages.js';
import type { DaemonCas } from '../daemon-cas.js';
import type { DigestArgument } from '../digest-argument.js';
import { paint, printJson, printLines, printable } from '../terminal.js';
import { describeAction, describeCommand, describeDirectory, describeResult } from './describe.js';
import { encodeDirectory } from './encode-directory.js';
import { type MessageType, guessType } from './message-type.js';
import { type Folder, folderOf, openBlob } from './open-blob.js';
import { writeOutput } from './write-output.js';

const NAMES = {
  action: 'Action',
  command: 'Command',
  directory: 'Directory',
  result: 'Result',
  tree: 'Tree',
} as const;

interface Message {
  readonly type: MessageType;
  readonly digest: Digest;
  readonly bytes: Buffer;
}

/** What an action refers to. It can be absent, or fail to load, without hiding the action. */
interface Related {
  readonly type: 'command' | 'result';
  readonly found: Message | StatusError | undefined;
}

export async function showBlob(
  cas: DaemonCas,
  argument: DigestArgument,
  { type, json }: { type?: MessageType; json?: boolean },
): Promise<void> {
  const message =
    type === 'result' ? await findResult(cas, argument) : await findMessage(cas, argument, type);
  const related = message.type === 'action' ? await relatedTo(cas, message) : [];
  if (json) {
    const parts = related.flatMap(({ type, found }): [string, unknown][] =>
      found instanceof StatusError
        ? [
            [type, null],
            [`${type}Error`, found.message],
          ]
        : [[type, found ? toJson(found) : null]],
    );
    const head = { type: message.type, digest: message.digest.toString(), [message.type]: toJson(message) };
    return printJson({ ...head, ...Object.fromEntries(parts) });
  }
  printLines([`${paint('bold', NAMES[message.type])} ${message.digest.toString()}`, ...toLines(message)]);
  if (message.type === 'tree') await printTree(folderOf(cas, message));
  for (const { type, found } of related) {
    const lines = found instanceof StatusError ? [printable(found.message)] : found && toLines(found);
    printLines(['', paint('bold', NAMES[type]), ...(lines ?? ['None is cached.'])]);
  }
}

async function findMessage(cas: DaemonCas, argument: DigestArgument, type?: MessageType): Promise<Message> {
  const blob = await openBlob(cas, argument, type);
  const { digest } = blob;
  if (blob.type === 'subfolder') {
    return { type: 'directory', digest, bytes: encodeDirectory(await blob.folder.load(digest)) };
  }
  if (blob.type !== 'file') return blob;
  throw invalidArgument(
    `${digest.toString()} does not look like an action, command, result, directory or tree; print it with "clientd cat", or add --type`,
  );
}

/** The digest is an action's, or that of a result which was stored as a blob. */
async function findResult(cas: DaemonCas, argument: DigestArgument): Promise<Message> {
  const cached = await cachedResult(cas, argument.digest);
  if (cached) return cached;
  const blob = await openBlob(cas, argument, 'result').catch((error: unknown) => {
    if (!hasCode(error, Code.NOT_FOUND)) throw error;
  });
  if (blob?.type === 'result' && guessType(blob.digest.fn, blob.bytes) !== 'action') return blob;
  throw notFound(`no result is cached for ${argument.digest.toString()}`);
}

async function cachedResult(cas: DaemonCas, digest: Digest): Promise<Message | undefined> {
  const result = await cas.upstream.results.get(digest, cas.call);
  return result && { type: 'result', digest, bytes: encode(re.ActionResult, result) };
}

async function relatedTo(cas: DaemonCas, action: Message): Promise<Related[]> {
  const loadCommand = async (): Promise<Message> => {
    const digest = Digest.fromMessage(action.digest.fn, decode(re.Action, action.bytes).commandDigest);
    const bytes = await cas.readAll(digest);
    decode(re.Command, bytes);
    return { type: 'command', digest, bytes };
  };
  const [command, result] = await Promise.all(
    [loadCommand(), cachedResult(cas, action.digest)].map((loading) =>
      loading.catch((cause: unknown) => StatusError.from(cause)),
    ),
  );
  return [
    { type: 'command', found: command },
    { type: 'result', found: result },
  ];
}

function toJson({ type, bytes }: Message): unknown {
  return JSON.parse(type === 'result' ? resultJson(bytes) : messageJson(NAMES[type], bytes));
}

function toLines({ type, digest, bytes }: Message): string[] {
  switch (type) {
    case 'action':
      return describeAction(decode(re.Action, bytes));
    case 'command':
      return describeCommand(decode(re.Command, bytes));
    case 'result':
      return describeResult(decode(re.ActionResult, bytes));
    case 'directory':
      return describeDirectory(parseDirectory(digest.fn, bytes));
    case 'tree':
      return [];
  }
}

/** A folder at a time, since a small Tree can name one folder under very many paths. */
async function printTree({ root, load }: Folder): Promise<void> {
  const pending = [{ prefix: '', digest: root }];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const directory = await load(next.digest);
    const lines = describeDirectory(directory, next.prefix);
    if (!(await writeOutput(lines.map((line) => `${line}\n`).join('')))) return;
    for (const entry of directory.entries.toReversed()) {
      if (entry.kind === 'directory')
        pending.push({ prefix: `${next.prefix}${entry.name}/`, digest: entry.digest });
    }
  }
}
