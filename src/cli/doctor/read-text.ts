import { readFile, stat } from 'node:fs/promises';

const MAX_TEXT_BYTES = 4 * 1024 * 1024;

/** Nothing for a file that is absent, unreadable or huge. A pipe or a device, such as /dev/null, counts as empty. */
export async function readText(path: string): Promise<string | undefined> {
  try {
    const stats = await stat(path);
    if (stats.isDirectory() || stats.size > MAX_TEXT_BYTES) return undefined;
    return stats.isFile() ? await readFile(path, 'utf8') : '';
  } catch {
    return undefined;
  }
}
