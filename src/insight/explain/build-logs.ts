import { StatusError, resourceExhausted } from '../../base/status-error.js';
import { ExecutionLog } from './execution-log.js';
import type { Inquiry } from './inquiry.js';
import { readLogEntries } from './log-entries.js';
import type { LogFolder } from './log-folder.js';

/** Uncompressed. In memory they take a few times as much. */
const MAX_LOG_BYTES = 48 * 1024 * 1024;
const MAX_HELD_BYTES = 2 * MAX_LOG_BYTES;
/** An entry takes memory and time however short it is. Few real ones are shorter. */
const MIN_ENTRY_BYTES = 64;
const MIN_SPAWN_BYTES = 512;

/** A log names its own build, so Bazel need not be given an id. Nothing if Bazel has not written yet. */
async function buildIdIn(file: string): Promise<string | undefined> {
  const entries = readLogEntries(file);
  try {
    const first = await entries.next();
    return first.done ? undefined : (first.value.entry.header?.buildId ?? undefined);
  } catch {
    return undefined;
  } finally {
    await entries.return(undefined);
  }
}

/** The execution logs that one inquiry reads, within a bound on their memory. */
export class BuildLogs {
  private heldBytes = 0;

  private constructor(
    private readonly files: ReadonlyMap<string, string>,
    private readonly inquiry: Inquiry,
  ) {}

  static async open(folder: LogFolder, inquiry: Inquiry): Promise<BuildLogs> {
    const files = new Map<string, string>();
    for (const file of await folder.list()) {
      inquiry.signal.throwIfAborted();
      const buildId = await buildIdIn(file);
      if (buildId && !files.has(buildId)) files.set(buildId, file);
    }
    return new BuildLogs(files, inquiry);
  }

  /** As much of it as can be read. */
  async read(buildId: string): Promise<ExecutionLog | undefined> {
    const file = this.files.get(buildId);
    if (!file) return undefined;
    const log = new ExecutionLog(this.inquiry);
    const roomBytes = Math.min(MAX_LOG_BYTES, MAX_HELD_BYTES - this.heldBytes);
    try {
      for await (const { entry, sizeBytes } of readLogEntries(file)) {
        const costBytes = Math.max(sizeBytes, entry.spawn ? MIN_SPAWN_BYTES : MIN_ENTRY_BYTES);
        if (log.sizeBytes + costBytes > roomBytes) throw resourceExhausted('it is too large');
        log.add(entry, costBytes);
        await this.inquiry.pause();
      }
    } catch (error) {
      this.inquiry.signal.throwIfAborted();
      const reason = StatusError.from(error).message;
      this.inquiry.note(`Only part of the execution log of build ${buildId} could be read: ${reason}.`);
    }
    this.heldBytes += log.sizeBytes;
    return log;
  }

  /** For a log that nothing refers to any more. */
  release(log: ExecutionLog): void {
    this.heldBytes -= log.sizeBytes;
  }
}
