import { realpath, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

const WORKSPACE_FILES = ['MODULE.bazel', 'REPO.bazel', 'WORKSPACE.bazel', 'WORKSPACE'];

/** The Bazel workspace that the current folder is in. */
export async function findWorkspace(): Promise<string | undefined> {
  // The current folder may be gone, or in a dead mount.
  let folder = await realpath('.').catch(() => '/');
  for (; ; folder = dirname(folder)) {
    for (const name of WORKSPACE_FILES) {
      if ((await stat(join(folder, name)).catch(() => undefined))?.isFile()) return folder;
    }
    if (folder === '/') return undefined;
  }
}
