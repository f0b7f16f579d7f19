import { constants } from 'node:os';
import type { Log } from '../../base/log.js';
import type { Owner } from '../../vfs/attributes.js';
import type { FileSystem } from '../../vfs/file-system.js';
import { toErrno } from '../errno.js';
import { NO_ATTRIBUTES, NO_DISK_SPACE, decodeName } from './encoding.js';
import { OpenFiles } from './open-files.js';
import { type Answer, type Operation, createOperations } from './operations.js';
import { PathWalk, type RecentNodes, createRecentNodes } from './path-walk.js';

export type Respond = (result: number, ...values: unknown[]) => void;

/** Answers libfuse's calls, each exactly once. */
export class Session {
  readonly files: OpenFiles;
  readonly operations: Readonly<Record<string, Operation>>;
  private readonly recent: RecentNodes;
  /** Each has a thread of libfuse's waiting for it. */
  private readonly waiting = new Set<(answer: Answer) => void>();
  private isClosed = false;

  constructor(
    private readonly fs: FileSystem,
    owner: Owner,
    private readonly log: Log,
  ) {
    this.files = new OpenFiles(fs);
    this.recent = createRecentNodes(fs);
    this.operations = createOperations(fs, this.files, owner);
  }

  async handle(name: string, call: Buffer, [path, ...args]: unknown[], respond: Respond): Promise<void> {
    const { meters } = this.fs;
    meters.counterOf(name).count++;
    const answer = (value: Answer): void => {
      if (!this.waiting.delete(answer)) return;
      if (typeof value === 'number' && value < 0) meters.countFailure(-value);
      if (Array.isArray(value)) respond(0, ...value);
      else respond(value ?? 0, ...blankValues(name, args));
    };
    this.waiting.add(answer);
    const operation = this.operations[name];
    if (!operation || this.isClosed) return answer(-constants.errno.EIO);

    const walk = new PathWalk(this.fs, this.recent);
    try {
      answer(await operation({ path: decodeName(String(path)), walk, call }, ...(args as never[])));
    } catch (error) {
      answer(-toErrno(error, this.log, () => String(path).slice(1)));
    } finally {
      walk.end();
    }
  }

  /** Fails the calls that wait and all that come later, and lets go of every node. */
  close(): void {
    this.isClosed = true;
    for (const answer of this.waiting) answer(-constants.errno.EIO);
    this.files.closeAll();
    this.recent.clear();
  }
}

/** The addon reads these even after a failure, and aborts unless it gets back the buffer that it lent. */
function blankValues(name: string, args: readonly unknown[]): unknown[] {
  const lent = args.find((value) => Buffer.isBuffer(value))?.buffer;
  switch (name) {
    case 'read':
    case 'write':
      return [0, lent];
    case 'getxattr':
    case 'listxattr':
      return [lent];
    case 'getattr':
    case 'fgetattr':
      return [NO_ATTRIBUTES];
    case 'statfs':
      return [NO_DISK_SPACE];
    case 'readdir':
      return [[], []];
    case 'readlink':
      return [''];
    case 'open':
    case 'create':
      return [0];
    default:
      return [];
  }
}
