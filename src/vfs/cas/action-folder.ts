import type { Clock } from '../../base/clock.js';
import { StatusError } from '../../base/status-error.js';
import { commandScript } from '../../reapi/command-script.js';
import { Digest } from '../../reapi/digest.js';
import { messageJson, resultJson } from '../../reapi/message-json.js';
import { decode, re } from '../../reapi/messages.js';
import type { Awaitable, Timestamp } from '../attributes.js';
import type { BlobAddress, BlobReader } from '../blob-reader.js';
import type { ByteString } from '../byte-string.js';
import { fsError } from '../fs-error.js';
import {
  type CasEntry,
  type CasFolder,
  type CasNode,
  type GeneratedFile,
  generatedFile,
} from './cas-node.js';
import type { MessageFolders } from './message-folders.js';
import { outputsFolder } from './outputs-folder.js';
import type { FoundResult, RecentResults } from './recent-results.js';

const FROM_ACTION = ['action.json', 'command.json', 'command', 'inputs'] as const;
const FROM_RESULT = ['result.json', 'outputs', 'stdout', 'stderr'] as const;
/** Each says why the parts beside it are left out of the listing. */
const ERROR_FILES = new Map<ByteString, readonly ByteString[]>([
  ['command.error', ['command.json', 'command']],
  ['result.error', FROM_RESULT],
]);
const NAMES = [...FROM_ACTION, ...FROM_RESULT, ...ERROR_FILES.keys()];

export interface ActionFolderParts {
  readonly blobs: BlobReader;
  readonly folders: MessageFolders;
  readonly results: RecentResults;
  readonly clock: Clock;
}

interface LoadedAction {
  readonly json: string;
  readonly command: BlobAddress;
  readonly inputRoot: BlobAddress;
}

export function scriptFile(commandBytes: Uint8Array): GeneratedFile {
  return generatedFile(commandScript(decode(re.Command, commandBytes)), 0o555);
}

/** An Action, with all that it names and its result of the moment. */
export class ActionFolder implements CasFolder {
  readonly kind = 'folder';
  readonly isChanging = true;
  private action: LoadedAction | undefined;

  constructor(
    private readonly parts: ActionFolderParts,
    private readonly address: BlobAddress,
  ) {}

  /** Only asking the cluster shows a change, and `stat` must not. So the listing is taken to change all the time. */
  get mtime(): Timestamp {
    return { seconds: Math.floor(this.parts.clock.nowMs() / 1000), nanos: 0 };
  }

  async lookup(name: ByteString, path: () => string): Promise<CasNode | undefined> {
    if (!NAMES.includes(name)) return undefined;
    const explained = ERROR_FILES.get(name);
    const node = explained
      ? errorFile(await Promise.allSettled(explained.map((part) => this.part(part, path))))
      : await this.part(name, path);
    if (!node) throw fsError('ENOENT');
    return node;
  }

  async list(path: () => string): Promise<readonly CasEntry[]> {
    await this.load(path);
    const names: ByteString[] = [...FROM_ACTION, ...FROM_RESULT];
    const outcomes = await Promise.allSettled(names.map((name) => this.part(name, path)));
    const nodes = outcomes.map((outcome) => (outcome.status === 'fulfilled' ? outcome.value : undefined));
    for (const explained of ERROR_FILES.values()) {
      nodes.push(errorFile(outcomes.filter((_, index) => explained.includes(names[index] ?? ''))));
    }
    return NAMES.map((name, position) => ({ name, position, node: () => nodes[position] }));
  }

  private async part(name: ByteString, folderPath: () => string): Promise<CasNode | undefined> {
    const { blobs, folders } = this.parts;
    const path = (): string => `${folderPath()}/${name}`;
    const { json, command, inputRoot } = await this.load(folderPath);
    switch (name) {
      case 'action.json':
        return generatedFile(json);
      case 'command.json':
        return blobs.load(command, path, (bytes) => generatedFile(messageJson('Command', bytes)));
      case 'command':
        return blobs.load(command, path, scriptFile);
      case 'inputs':
        return folders.directory(inputRoot);
    }
    const result = await this.result(folderPath);
    if (!result) return undefined;
    const node = blobs.reporting(this.address.digest, path, () => this.resultPart(name, result));
    node.revision = result.revision;
    return node;
  }

  private async result(path: () => string): Promise<FoundResult | undefined> {
    try {
      return await this.parts.results.get(this.address);
    } catch (cause) {
      const error = StatusError.from(cause).during('asking the action cache');
      throw this.parts.blobs.report(error, this.address.digest, path());
    }
  }

  private resultPart(name: ByteString, { message, bytes }: FoundResult): CasNode {
    if (name === 'result.json') return generatedFile(resultJson(bytes));
    if (name === 'outputs') return outputsFolder(this.address, message, this.parts.folders);
    const [raw, digest] =
      name === 'stdout'
        ? [message.stdoutRaw, message.stdoutDigest]
        : [message.stderrRaw, message.stderrDigest];
    if (raw.length > 0 || !digest?.hash) return generatedFile(raw);
    return { kind: 'file', ...this.addressOf(digest), permissions: 0o444 };
  }

  private load(path: () => string): Awaitable<LoadedAction> {
    if (this.action) return this.action;
    return this.parts.blobs.load(this.address, path, (bytes) => {
      const { commandDigest, inputRootDigest } = decode(re.Action, bytes);
      return (this.action = {
        json: messageJson('Action', bytes),
        command: this.addressOf(commandDigest),
        inputRoot: this.addressOf(inputRootDigest),
      });
    });
  }

  private addressOf(digest: re.IDigest | null | undefined): BlobAddress {
    return { route: this.address.route, digest: Digest.fromMessage(this.address.digest.fn, digest) };
  }
}

function errorFile(outcomes: readonly PromiseSettledResult<unknown>[]): CasNode | undefined {
  const failure = outcomes.find((outcome) => outcome.status === 'rejected');
  if (!failure) return undefined;
  const { message } = StatusError.from(failure.reason);
  return { ...generatedFile(`${message}\n`), revision: message };
}
