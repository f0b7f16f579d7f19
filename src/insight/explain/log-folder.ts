import { randomUUID } from 'node:crypto';
import { mkdir, readdir, rm, stat, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

const SUFFIX = '.binpb.zst';
const MAX_LOGS = 200;
const MAX_FOLDER_BYTES = 256 * 1024 * 1024;

/** Where `clientd bazel` has Bazel write its execution logs, and the daemon reads them. */
export class LogFolder {
  private readonly path: string;

  constructor(cacheDirectory: string) {
    this.path = join(cacheDirectory, 'execution-logs');
  }

  /** Newest first. */
  async list(): Promise<string[]> {
    const names = await readdir(this.path).catch(() => []);
    const logs = names.filter((name) => name.endsWith(SUFFIX));
    return logs.sort((a, b) => (a < b ? 1 : -1)).map((name) => join(this.path, name));
  }

  /** Makes room, and an empty file. Nothing if the disk is nearly full: Bazel fails if it cannot write. */
  async create(nowMs: number): Promise<string | undefined> {
    await mkdir(this.path, { recursive: true, mode: 0o700 });
    await this.prune();
    const { bavail, bsize } = await statfs(this.path);
    if (bavail * bsize < MAX_FOLDER_BYTES) return undefined;
    const file = join(this.path, `${nowMs}-${randomUUID()}${SUFFIX}`);
    await writeFile(file, '', { flag: 'wx', mode: 0o600 });
    return file;
  }

  /** The newest stays whatever its size, as the next build is compared with it. */
  private async prune(): Promise<void> {
    let totalBytes = 0;
    for (const [index, file] of (await this.list()).entries()) {
      totalBytes += (await stat(file).catch(() => undefined))?.size ?? 0;
      const isOver = index + 1 >= MAX_LOGS || totalBytes > MAX_FOLDER_BYTES;
      if (isOver && index > 0) await rm(file, { force: true });
    }
  }
}
