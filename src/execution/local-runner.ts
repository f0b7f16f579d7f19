import { mkdir, realpath } from 'node:fs/promises';
import { homedir, hostname } from 'node:os';
import { join, posix } from 'node:path';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { StatusError, deadlineExceeded, invalidArgument, quote } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { checkWithinRoot, execLine, outputParents } from '../reapi/command-script.js';
import { Digest } from '../reapi/digest.js';
import { pack, type protobuf, type re, resourceUsage } from '../reapi/messages.js';
import { FileType } from '../vfs/attributes.js';
import type { Vfs } from '../vfs/vfs.js';
import { type ActionRoot, resolveInRoot, typeOf } from './action-root.js';
import type { ActionRunner, RunOutcome, RunRequest } from './action-runner.js';
import { CapturedStream } from './captured-stream.js';
import { clearLazyRoots, createLazyRoot } from './lazy-root.js';
import { NODE_PROPERTIES, OutputCollector } from './output-collector.js';
import { OutputSink } from './output-sink.js';
import { createPlainRoot, removeTree } from './plain-root.js';
import { unmetProperties } from './platform.js';
import { runProcess } from './run-process.js';
import { Sandbox } from './sandbox.js';

/** For an action that sets none. */
const DEFAULT_TIMEOUT_MS = 60 * 60 * 1000;

export interface LocalRunnerOptions {
  /** The cache folder. */
  readonly directory: string;
  readonly vfs: Vfs;
  /** Where the mount is now, if there is one. */
  readonly mountState: () =>
    { readonly path: string; readonly realPath: string } | { readonly problem: string };
  readonly clock: Clock;
  readonly log: Log;
}

/** Runs actions on this machine, in a sandbox if it has one. */
export class LocalRunner implements ActionRunner {
  readonly isConfined: boolean;
  /** Why actions run unconfined. */
  readonly sandboxProblem: string | undefined;
  private readonly sandbox: Sandbox | undefined;

  private constructor(
    private readonly options: LocalRunnerOptions,
    private readonly directory: string,
    sandbox: Sandbox | string,
  ) {
    if (typeof sandbox === 'string') this.sandboxProblem = sandbox;
    else this.sandbox = sandbox;
    this.isConfined = this.sandbox !== undefined;
  }

  /** Clears away what an earlier daemon left, and tries the sandbox. */
  static async open(options: LocalRunnerOptions): Promise<LocalRunner> {
    const cache = await realpath(options.directory);
    const directory = join(cache, 'actions');
    await removeTree(directory).catch((cause: unknown) => warnOfLeftover(options.log, directory, cause));
    await mkdir(directory, { recursive: true });
    // It takes room in the journal, and a full disk must not keep the daemon from starting.
    await clearLazyRoots(options.vfs).catch((cause: unknown) =>
      warnOfLeftover(options.log, 'scratch', cause),
    );

    const mount = options.mountState();
    const mountPaths = 'problem' in mount ? [] : [mount.realPath, mount.path];
    const home = await realpath(homedir()).catch(() => cache);
    const hidden = [home, cache, ...mountPaths.slice(0, 1)];
    return new LocalRunner(options, directory, await Sandbox.probe(hidden, mountPaths, directory));
  }

  checkPlatform(action: re.IAction, command: re.ICommand): string[] {
    return unmetProperties(action, command);
  }

  async run(request: RunRequest, call: Call): Promise<RunOutcome> {
    const { route, outputRoute = route, actionDigest, action, command } = request;
    const { clock } = this.options;
    const now = (): protobuf.ITimestamp => timeOf(clock.nowMs());
    const timeoutMs = timeoutOf(action);
    const started = now();
    const root = await this.prepare(request, call);
    const stdout = new CapturedStream(this.directory);
    const stderr = new CapturedStream(this.directory);
    try {
      const prepared = now();
      const { sandbox } = this;
      const end = await runProcess({
        command,
        root,
        sandbox,
        stdout,
        stderr,
        timeoutMs,
        clock,
        signal: call.signal,
      });
      const executed = now();

      const sink = new OutputSink(outputRoute, actionDigest.fn, call);
      const collector = new OutputCollector(root, command, sink);
      const [stdoutDigest, stderrDigest, failure] = await allEnded([
        stdout.store(sink),
        stderr.store(sink),
        collector.collect().catch((cause: unknown) => StatusError.from(cause)),
      ]);
      call.signal.throwIfAborted();
      const completed = now();
      const result: re.IActionResult = {
        ...collector.outputs,
        exitCode: end.code,
        stdoutDigest: stdoutDigest.toMessage(),
        stderrDigest: stderrDigest.toMessage(),
        executionMetadata: {
          worker: `clientd@${hostname()}`,
          workerStartTimestamp: started,
          inputFetchStartTimestamp: started,
          inputFetchCompletedTimestamp: prepared,
          executionStartTimestamp: prepared,
          executionCompletedTimestamp: executed,
          outputUploadStartTimestamp: executed,
          outputUploadCompletedTimestamp: completed,
          workerCompletedTimestamp: completed,
          virtualExecutionDuration: timeOf(end.chargedMs),
          auxiliaryMetadata: [pack(resourceUsage.POSIXResourceUsage, end.usage)],
        },
      };
      if (end.isTimedOut) {
        return {
          result,
          status: deadlineExceeded(`the action ran over its timeout of ${timeoutMs / 1000} s`),
        };
      }
      return failure ? { result, status: failure } : { result };
    } finally {
      stdout.close();
      stderr.close();
      await this.remove(root);
    }
  }

  /** The root as the program will find it. The caller removes it. */
  async prepare({ route, actionDigest, action, command }: RunRequest, call: Call): Promise<ActionRoot> {
    const workingDirectory = command.workingDirectory ?? '';
    checkWithinRoot('working directory', '', workingDirectory);
    const parents = outputParents(command, workingDirectory);
    checkCommand(command);

    const digest = Digest.fromMessage(actionDigest.fn, action.inputRootDigest);
    const mount = this.options.mountState();
    const root =
      'problem' in mount
        ? await createPlainRoot(this.directory, route, digest, call)
        : await createLazyRoot(this.options.vfs, mount.realPath, route, digest, call.signal);
    const isFolder = async (path: string, mode: 'follow' | 'make'): Promise<boolean> => {
      const node = await resolveInRoot(root, posix.join(workingDirectory, path), mode);
      return node !== undefined && typeOf(node) === FileType.FOLDER;
    };
    try {
      for (const parent of parents) {
        if (!(await isFolder(parent, 'make'))) {
          throw invalidArgument(`${quote(parent)} must be a folder for outputs, but an input is in its way`);
        }
      }
      if (!(await isFolder('', 'follow'))) {
        throw invalidArgument(
          `the working directory ${quote(workingDirectory)} is not a folder of the input root`,
        );
      }
      return root;
    } catch (error) {
      await this.remove(root);
      throw error;
    }
  }

  private remove(root: ActionRoot): Promise<void> {
    return root.remove().catch((cause: unknown) => warnOfLeftover(this.options.log, root.path, cause));
  }
}

function checkCommand(command: re.ICommand): void {
  execLine(command);
  const unknown = command.outputNodeProperties?.find((name) => !NODE_PROPERTIES.includes(name));
  if (unknown === undefined) return;
  throw invalidArgument(`the node property ${quote(unknown)} is not one of ${NODE_PROPERTIES.join(', ')}`);
}

function timeoutOf({ timeout }: re.IAction): number {
  const timeoutMs = (timeout?.seconds ?? 0) * 1000 + (timeout?.nanos ?? 0) / 1e6;
  if (timeoutMs < 0) throw invalidArgument("the action's timeout is negative");
  return timeoutMs || DEFAULT_TIMEOUT_MS;
}

function timeOf(timeMs: number): { seconds: number; nanos: number } {
  return { seconds: Math.floor(timeMs / 1000), nanos: Math.floor((timeMs % 1000) * 1e6) };
}

/** Like `Promise.all`, but a failure waits for the others, whose files would be closed under them. */
async function allEnded<const T extends readonly Promise<unknown>[]>(
  work: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

function warnOfLeftover(log: Log, path: string, cause: unknown): void {
  log.warn({ path, cause: StatusError.from(cause).message }, 'cannot remove the root of an action');
}
