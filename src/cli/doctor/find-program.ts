import { access, constants, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';

/** The file that a command's name leads to, with symlinks resolved. */
export async function findProgram(name: string): Promise<string | undefined> {
  for (const directory of (process.env.PATH ?? '').split(':').filter(Boolean)) {
    const path = join(directory, name);
    try {
      await access(path, constants.X_OK);
      if ((await stat(path)).isFile()) return await realpath(path);
    } catch {
      // Not in this folder.
    }
  }
  return undefined;
}
